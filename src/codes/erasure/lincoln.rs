//! The Lincoln erasure code: each parity element is the XOR of some data elements, and decoding
//! peels, solving again and again a parity element that has one unknown left.
//!
//! The graph follows from its [`Recipe`] by integer arithmetic alone, so it is the same everywhere.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A recipe's fractions are in millionths.
pub const ONE: u32 = 1_000_000;
const MAX_EDGES: usize = 4 << 20;
const MAX_ELEMENTS: usize = 1 << 16;

/// The paper's parameters, and a seed for the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Recipe {
    /// k: how many data elements.
    pub data: u16,
    /// L: the share of elements that may be lost.
    pub loss: u32,
    /// A: more of it gives more elements of high degree.
    pub spread: u32,
    /// j*: two less than the lowest degree.
    pub shift: u16,
    /// imax: the highest degree.
    pub max_degree: u16,
    /// s: scales the number of parity elements.
    pub scale: u32,
    pub seed: u32,
}

/// The paper's example.
#[cfg(any(test, feature = "lab"))]
pub const PAPER: Recipe =
    Recipe { data: 5040, loss: ONE / 5, spread: ONE, shift: 10, max_degree: 2229, scale: 1_430_000, seed: 0 };

impl Recipe {
    /// Each degree, and the paper's N_j / s summed up to it, in millionths of millionths.
    fn running_totals(&self) -> impl Iterator<Item = (usize, i128)> {
        let one = i128::from(ONE);
        let lost = i128::from(self.loss) * i128::from(self.data);
        let first = lost * one;
        let second = first + one * one - i128::from(self.spread) * (lost * one).isqrt();
        let shift = usize::from(self.shift);
        (shift + 2..=self.max_degree.into()).scan(0, move |total, degree| {
            let step = (degree - shift) as i128;
            *total += first / (step - 1) - second / step;
            Some((degree, *total))
        })
    }

    /// The degree of each parity element, lowest first. Fractions are carried to the next degree.
    fn degrees(&self) -> Option<Vec<usize>> {
        let mut degrees = Vec::new();
        for (degree, total) in self.running_totals() {
            let due = (total * i128::from(self.scale) / i128::from(ONE).pow(3)).max(degrees.len() as i128);
            if due + i128::from(self.data) > MAX_ELEMENTS as i128 {
                return None;
            }
            degrees.resize(due as usize, degree);
        }
        Some(degrees)
    }

    /// This recipe with the least scale that gives `parity` elements.
    pub fn scaled_to(self, parity: usize) -> Option<Self> {
        let total = self.running_totals().last()?.1.try_into().ok().filter(|&total| total > 0)?;
        let scale = (parity as u128 * u128::from(ONE).pow(3)).div_ceil(total).try_into().ok()?;
        Some(Self { scale, ..self }).filter(|scaled| scaled.degrees().is_some_and(|all| all.len() == parity))
    }
}

/// A data element, and the parity element that solves it.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    data: u16,
    parity: u16,
}

/// Elements are numbered data first, then parity.
pub struct Graph {
    /// For each parity element, its data elements, in order.
    sources: Vec<Vec<u16>>,
    /// For each data element, its parity elements.
    users: Vec<Vec<u16>>,
}

/// Calls a method that is generic over the size of an element, so that its XORs are unrolled.
macro_rules! by_element_size {
    ($graph:ident.$method:ident($row:ident $(, $more:expr)?)) => {
        match $row.len() / $graph.elements() {
            1 => $graph.$method::<1>($row.as_chunks_mut().0 $(, $more)?),
            2 => $graph.$method::<2>($row.as_chunks_mut().0 $(, $more)?),
            4 => $graph.$method::<4>($row.as_chunks_mut().0 $(, $more)?),
            8 => $graph.$method::<8>($row.as_chunks_mut().0 $(, $more)?),
            16 => $graph.$method::<16>($row.as_chunks_mut().0 $(, $more)?),
            32 => $graph.$method::<32>($row.as_chunks_mut().0 $(, $more)?),
            64 => $graph.$method::<64>($row.as_chunks_mut().0 $(, $more)?),
            size => unreachable!("an element is a power of two up to 64 bytes, not {size}"),
        }
    };
}

impl Graph {
    /// `None` if the recipe makes no sense, or too large a graph.
    pub fn new(recipe: &Recipe) -> Option<Self> {
        if recipe.loss >= ONE || recipe.max_degree > recipe.data {
            return None;
        }
        let degrees = recipe.degrees()?;
        if degrees.iter().sum::<usize>() > MAX_EDGES {
            return None;
        }
        let mut users = vec![Vec::new(); recipe.data.into()];
        let mut deck: Vec<u16> = (0..recipe.data).collect();
        let mut draws: u64 = 0;
        for (parity, &degree) in degrees.iter().enumerate() {
            for place in 0..degree {
                let random = xxh3_64_with_seed(&draws.to_le_bytes(), recipe.seed.into());
                draws += 1;
                let pick = place + (random % (deck.len() - place) as u64) as usize;
                deck.swap(place, pick);
                users[usize::from(deck[place])].push(parity as u16);
            }
        }
        let mut sources: Vec<Vec<u16>> = degrees.into_iter().map(Vec::with_capacity).collect();
        for (data, parities) in users.iter().enumerate() {
            for &parity in parities {
                sources[usize::from(parity)].push(data as u16);
            }
        }
        Some(Self { sources, users })
    }

    pub fn elements(&self) -> usize {
        self.users.len() + self.sources.len()
    }

    /// A floor under the chance of failure: that of losing some data element with all its parity.
    #[cfg(feature = "lab")]
    pub fn error_floor(&self, loss: f64) -> f64 {
        self.users.iter().map(|users| loss.powi(1 + users.len() as i32)).sum()
    }

    /// The order in which to solve the data elements that are lost, if all can be.
    pub fn peel(&self, is_lost: impl Fn(usize) -> bool) -> Option<Vec<Step>> {
        let data = self.users.len();
        // For each parity element: how many of its sources are unknown, and the XOR of their numbers.
        let mut unknown: Vec<(u16, u16)> = vec![(0, 0); self.sources.len()];
        let mut lost = 0;
        for element in (0..data).filter(|&element| is_lost(element)) {
            lost += 1;
            for &parity in &self.users[element] {
                let (count, numbers) = &mut unknown[usize::from(parity)];
                *count += 1;
                *numbers ^= element as u16;
            }
        }
        // Lowest degree first: those steps cost the fewest XORs.
        let mut ready: BinaryHeap<Reverse<u16>> =
            (0..unknown.len()).filter(|&parity| unknown[parity].0 == 1).map(|parity| Reverse(parity as u16)).collect();
        let mut steps = Vec::with_capacity(lost);
        while let Some(Reverse(parity)) = ready.pop() {
            let (count, solved) = unknown[usize::from(parity)];
            if count != 1 || is_lost(data + usize::from(parity)) {
                continue;
            }
            steps.push(Step { data: solved, parity });
            for &user in &self.users[usize::from(solved)] {
                let (count, numbers) = &mut unknown[usize::from(user)];
                *count -= 1;
                *numbers ^= solved;
                if *count == 1 {
                    ready.push(Reverse(user));
                }
            }
        }
        (steps.len() == lost).then_some(steps)
    }

    /// Fills in the parity elements. Each element is a power of two up to 64 bytes.
    pub fn encode(&self, row: &mut [u8]) {
        by_element_size!(self.encode_elements(row));
    }

    pub fn run(&self, row: &mut [u8], steps: &[Step]) {
        by_element_size!(self.solve_elements(row, steps));
    }

    fn encode_elements<const SIZE: usize>(&self, row: &mut [[u8; SIZE]]) {
        for (parity, sources) in self.sources.iter().enumerate() {
            row[self.users.len() + parity] = xor([0; SIZE], row, sources);
        }
    }

    fn solve_elements<const SIZE: usize>(&self, row: &mut [[u8; SIZE]], steps: &[Step]) {
        for step in steps {
            let data = usize::from(step.data);
            let parity = usize::from(step.parity);
            row[data] = [0; SIZE];
            row[data] = xor(row[self.users.len() + parity], row, &self.sources[parity]);
        }
    }
}

fn xor<const SIZE: usize>(mut sum: [u8; SIZE], row: &[[u8; SIZE]], sources: &[u16]) -> [u8; SIZE] {
    for &source in sources {
        let element = &row[usize::from(source)];
        sum = std::array::from_fn(|at| sum[at] ^ element[at]);
    }
    sum
}
