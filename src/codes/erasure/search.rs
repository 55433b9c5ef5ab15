//! Finds Lincoln parameters by trial, as the paper does: no formula gives them.

use super::lincoln::{Graph, ONE, Recipe};

/// The search tries every way to lose the tolerated number of volumes, so there must not be too many ways.
pub const MAX_LOSSES: usize = 2000;
/// A round of the search adds this fraction to the parity.
const GROWTH: usize = 32;
/// The search gives up at this many times the parity that an ideal code needs.
const MAX_EXCESS: usize = 4;

/// Recipes worth trying that have exactly `parity` elements. `loss` is in millionths.
pub fn candidates(data: u16, parity: usize, loss: u32) -> impl Iterator<Item = Recipe> {
    let mut recipes = Vec::new();
    // Sparse graphs come first: they encode faster.
    for max_degree in [data / 32, data / 8, data / 9 * 4, data / 4 * 3] {
        for spread in [ONE / 2, ONE, 2 * ONE, 4 * ONE] {
            // Peeling starts only if the sparsest parity elements lose just a few sources each.
            for halves in 2..=6 {
                let shift = (halves * ONE / 2 / loss.max(1)).min(data.into()) as u16;
                let seed = recipes.len() as u32;
                recipes.push(Recipe { data, loss, spread, shift, max_degree, scale: ONE, seed });
            }
        }
    }
    recipes.into_iter().filter_map(move |recipe| recipe.scaled_to(parity))
}

/// The recipe with the least parity found whose graph decodes after every loss of `tolerate`
/// volumes, when blocks of `block` elements are dealt to the volumes in turn.
pub(super) fn for_volumes(volumes: usize, tolerate: usize, data_blocks: usize, block: usize) -> Option<Recipe> {
    if tolerate * 4 > volumes * 3 {
        return None;
    }
    let losses = losses(volumes, tolerate)?;
    let loss = (tolerate * ONE as usize / volumes) as u32;
    let ideal = (data_blocks * tolerate).div_ceil(volumes - tolerate);
    let survives = |recipe: &Recipe| {
        Graph::new(recipe).is_some_and(|graph| {
            losses.iter().all(|gone| graph.peel(|element| gone >> (element / block % volumes) & 1 == 1).is_some())
        })
    };
    let mut parity_blocks = ideal;
    while parity_blocks <= ideal * MAX_EXCESS + volumes {
        let row_blocks = data_blocks + parity_blocks + parity_blocks.div_ceil(GROWTH);
        parity_blocks = row_blocks.next_multiple_of(volumes) - data_blocks;
        let found = candidates((data_blocks * block) as u16, parity_blocks * block, loss).find(survives);
        if found.is_some() {
            return found;
        }
    }
    None
}

/// Each way to lose `count` of `volumes`, as a bit mask; `None` if there are over [`MAX_LOSSES`].
pub fn losses(volumes: usize, count: usize) -> Option<Vec<u64>> {
    let mut masks = vec![0];
    for still_to_add in (0..count).rev() {
        masks = masks
            .into_iter()
            .flat_map(|mask: u64| {
                let above = (u64::BITS - mask.leading_zeros()) as usize;
                (above..volumes - still_to_add).map(move |volume| mask | 1 << volume)
            })
            .collect();
        if masks.len() > MAX_LOSSES {
            return None;
        }
    }
    Some(masks)
}
