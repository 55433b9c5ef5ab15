//! Deltas: a chunk as copies from a few similar chunks, and the literal bytes between them.
//!
//! An instruction is three varints: the literal bytes to insert, the bytes to copy, and how far
//! the copy starts from where it would if the literals had only replaced bytes. The bases are
//! addressed as if joined. Literals that remain after the last instruction end the chunk.

use std::ops::Range;

use super::Malformed;

/// Bytes hashed to find a match, and the distance between the base positions that are indexed.
const KEY_BYTES: usize = 8;

/// A shorter copy from a new place costs more than its bytes do, compressed.
const MIN_JUMP_BYTES: usize = 20;

/// A base that gives less is not worth depending on.
const MIN_SHARE_BYTES: usize = 256;

const MAX_TABLE_SLOTS: usize = 1 << 21;

/// Bytes to insert, bytes to copy, and the jump of the copy's source.
type Instruction = (u32, u32, i32);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delta {
    pub instructions: Vec<u8>,
    pub literals: Vec<u8>,
}

impl Delta {
    /// A chunk with no base is all literals.
    pub fn whole(chunk: &[u8]) -> Self {
        Self { instructions: Vec::new(), literals: chunk.to_vec() }
    }

    /// A chunk that is just this part of its base.
    pub fn slice(range: &Range<usize>) -> Self {
        let instruction: Instruction = (0, range.len() as u32, range.start as i32);
        Self { instructions: postcard::to_stdvec(&instruction).expect("it always serialises"), literals: Vec::new() }
    }

    /// Where in its base a [`Delta::slice`] starts.
    pub fn start_of_slice(&self) -> Option<u64> {
        postcard::from_bytes::<Instruction>(&self.instructions).ok().and_then(|(_, _, start)| start.try_into().ok())
    }

    pub fn len(&self) -> usize {
        self.instructions.len() + self.literals.len()
    }
}

/// A delta, and which of the bases on offer it uses.
#[derive(Debug)]
pub struct Encoded {
    pub delta: Delta,
    /// Positions in the list on offer, in the order that `decode` needs: largest share first.
    pub used: Vec<usize>,
    /// The base that the end of the chunk was copied from.
    pub last_used: usize,
}

impl Encoded {
    /// `None` unless it decodes to `target`.
    pub(super) fn checked(self, target: &[u8], offered: &[&[u8]]) -> Option<Self> {
        let bases: Vec<&[u8]> = self.used.iter().map(|&base| offered[base]).collect();
        if decode(&self.delta.instructions, &self.delta.literals, &bases, target.len())
            .is_ok_and(|decoded| decoded == target)
        {
            return Some(self);
        }
        log::error!("a delta did not decode, so its chunk is stored whole; test this machine's memory");
        None
    }
}

#[derive(Clone, Copy, Debug)]
struct Match {
    target: usize,
    base: usize,
    /// Where the match starts within its base.
    source: usize,
    len: usize,
}

/// Holds the buffers that encoding reuses.
#[derive(Debug, Default)]
pub struct Encoder {
    joined: Vec<u8>,
    /// By hash of a key, a position in `joined` at which it may stand.
    table: Vec<u32>,
}

impl Encoder {
    /// Encodes `target` against at most `max_bases` of `bases`, which come best first.
    /// `None` if the delta would be longer than `limit`.
    pub fn encode(&mut self, target: &[u8], bases: &[&[u8]], max_bases: usize, limit: usize) -> Option<Encoded> {
        let mut matches = self.find_matches(target, bases, limit)?;
        let mut shares = vec![0; bases.len()];
        matches.iter().for_each(|found| shares[found.base] += found.len);
        let mut used: Vec<usize> = (0..bases.len()).filter(|&base| shares[base] >= MIN_SHARE_BYTES).collect();
        used.sort_by_key(|&base| std::cmp::Reverse(shares[base]));
        if used.len() > max_bases {
            // Match again: the bases that stay may also hold what the dropped ones gave.
            used.truncate(max_bases);
            let kept: Vec<&[u8]> = used.iter().map(|&base| bases[base]).collect();
            matches = self.find_matches(target, &kept, limit)?;
            matches.iter_mut().for_each(|found| found.base = used[found.base]);
        }
        matches.retain(|found| used.contains(&found.base));
        let last_used = matches.last()?.base;
        let delta = write_delta(target, bases, &used, &matches);
        if delta.len() > limit {
            return None;
        }
        let encoded = Encoded { delta, used, last_used }.checked(target, bases);
        // The check is there for faulty memory. It must not hide a bug in the encoder from the tests.
        debug_assert!(encoded.is_some(), "the encoder made a delta that does not decode");
        encoded
    }

    fn index(&mut self, bases: &[&[u8]]) -> Vec<Range<usize>> {
        self.joined.clear();
        let spans: Vec<Range<usize>> = bases
            .iter()
            .map(|base| {
                self.joined.extend_from_slice(base);
                self.joined.len() - base.len()..self.joined.len()
            })
            .collect();
        // Stale entries do no harm, as every match is compared, but they would make the result
        // depend on earlier calls.
        self.table.clear();
        self.table.resize((self.joined.len() / 4).next_power_of_two().clamp(256, MAX_TABLE_SLOTS), 0);
        let mask = self.table.len() - 1;
        // Backwards, so that the best base and the earliest place win a slot.
        for (at, key) in self.joined.as_chunks::<KEY_BYTES>().0.iter().enumerate().rev() {
            self.table[slot(u64::from_le_bytes(*key)) & mask] = (at * KEY_BYTES) as u32;
        }
        spans
    }

    fn find_matches(&mut self, target: &[u8], bases: &[&[u8]], limit: usize) -> Option<Vec<Match>> {
        let spans = self.index(bases);
        let joined = &self.joined;
        let mask = self.table.len() - 1;
        let mut matches = Vec::new();
        // `target[..done]` is encoded, and its last copy ended at `joined[resume]`.
        let mut done = 0;
        let mut resume = 0;
        let mut literals = 0;
        let mut at = 0;
        while let Some(key) = key_at(target, at) {
            let in_step = resume + (at - done);
            let source =
                if key_at(joined, in_step) == Some(key) { in_step } else { self.table[slot(key) & mask] as usize };
            if key_at(joined, source) == Some(key) {
                let base = spans.partition_point(|span| span.end <= source);
                let span = &spans[base];
                let ahead = common_prefix(&target[at..], &joined[source..span.end]);
                let behind = common_suffix(&target[done..at], &joined[span.start..source]);
                if source == in_step || ahead + behind >= MIN_JUMP_BYTES {
                    let mut found =
                        Match { target: at - behind, base, source: source - behind - span.start, len: ahead + behind };
                    literals += found.target - done;
                    if found.target == done {
                        absorb_earlier(&mut matches, &mut found, target, bases[base]);
                    }
                    matches.push(found);
                    at += ahead;
                    done = at;
                    resume = source + ahead;
                    continue;
                }
            }
            if literals + (at - done) > limit + limit / 2 {
                return None;
            }
            // Hurry through new data, in odd steps so that every alignment still comes up.
            at += 1 + 2 * ((at - done) >> 8).min(7);
        }
        Some(matches)
    }
}

/// Grows `found` backwards over the matches just before it, which were chance hits made while
/// the right place was not yet known.
fn absorb_earlier(matches: &mut Vec<Match>, found: &mut Match, target: &[u8], base: &[u8]) {
    while let Some(earlier) = matches.last() {
        let overlap = found.target - earlier.target;
        if overlap > found.source || base[found.source - overlap..found.source] != target[earlier.target..found.target]
        {
            return;
        }
        *found = Match { target: earlier.target, source: found.source - overlap, len: found.len + overlap, ..*found };
        matches.pop();
    }
}

fn write_delta(target: &[u8], bases: &[&[u8]], used: &[usize], matches: &[Match]) -> Delta {
    let mut starts = vec![0; bases.len()];
    let mut start = 0;
    for &base in used {
        starts[base] = start;
        start += bases[base].len();
    }
    let mut delta = Delta::default();
    let mut done = 0;
    let mut resume = 0;
    for found in matches {
        let inserted = found.target - done;
        let source = starts[found.base] + found.source;
        let instruction: Instruction =
            (inserted as u32, found.len as u32, (source as i64 - (resume + inserted) as i64) as i32);
        let mut buffer = [0; 15];
        let written = postcard::to_slice(&instruction, &mut buffer).expect("three varints fit in 15 bytes");
        delta.instructions.extend_from_slice(written);
        delta.literals.extend_from_slice(&target[done..found.target]);
        done = found.target + found.len;
        resume = source + found.len;
    }
    delta.literals.extend_from_slice(&target[done..]);
    delta
}

/// Rebuilds a chunk of `len` bytes. The caller bounds `len`.
pub fn decode(mut instructions: &[u8], mut literals: &[u8], bases: &[&[u8]], len: usize) -> Result<Vec<u8>, Malformed> {
    let mut chunk = Vec::with_capacity(len);
    let mut resume = 0;
    while !instructions.is_empty() {
        let ((inserted, copied, jump), rest): (Instruction, &[u8]) =
            postcard::take_from_bytes(instructions).map_err(|_| Malformed)?;
        let inserted = inserted as usize;
        let copied = copied as usize;
        if inserted.saturating_add(copied) > len - chunk.len() {
            return Err(Malformed);
        }
        let source = (resume + inserted).checked_add_signed(jump as isize).ok_or(Malformed)?;
        chunk.extend_from_slice(literals.split_off(..inserted).ok_or(Malformed)?);
        chunk.extend_from_slice(locate(bases, source, copied).ok_or(Malformed)?);
        instructions = rest;
        resume = source + copied;
    }
    if chunk.len() + literals.len() != len {
        return Err(Malformed);
    }
    chunk.extend_from_slice(literals);
    Ok(chunk)
}

/// A copy never spans two bases.
fn locate<'a>(bases: &[&'a [u8]], mut source: usize, len: usize) -> Option<&'a [u8]> {
    for base in bases {
        if source < base.len() {
            return base.get(source..source + len);
        }
        source -= base.len();
    }
    None
}

fn key_at(bytes: &[u8], at: usize) -> Option<u64> {
    bytes.get(at..)?.first_chunk().copied().map(u64::from_le_bytes)
}

fn slot(key: u64) -> usize {
    (key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as usize
}

fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    // Whole blocks compile to vector compares.
    const BLOCK: usize = 32;
    let blocks = left.as_chunks::<BLOCK>().0.iter().zip(right.as_chunks::<BLOCK>().0);
    let same = BLOCK * blocks.take_while(|(left, right)| left == right).count();
    same + left[same..].iter().zip(&right[same..]).take_while(|(left, right)| left == right).count()
}

fn common_suffix(left: &[u8], right: &[u8]) -> usize {
    left.iter().rev().zip(right.iter().rev()).take_while(|(left, right)| left == right).count()
}
