use super::paper::Experiment;
use super::*;
use crate::testing::seeded::Rng;

fn encode(shape: Shape, data: &[u8]) -> Table {
    let mut table = Table::new(shape);
    table.add(0, data);
    table
}

fn decoded(experiment: &Experiment, trials: u64, damaged_cells: usize) -> usize {
    (0..trials).filter(|&seed| experiment.trial(seed, damaged_cells) == 0).count()
}

#[test]
fn the_plain_decoder_has_the_papers_threshold() {
    assert_eq!(decoded(&Experiment::new(4, 25_400), 10, 0), 0);
    let at_threshold = decoded(&Experiment::new(4, 26_000), 60, 0);
    assert!((39..=56).contains(&at_threshold), "{at_threshold} of 60");
    assert_eq!(decoded(&Experiment::new(4, 26_500), 30, 0), 30);
}

#[test]
fn damaged_cells_cost_the_plain_decoder_what_the_paper_predicts() {
    assert_eq!(decoded(&Experiment::new(4, 30_000), 20, 600), 20);
    // A symbol is lost with its four cells: 10,000 * (6,000 / 60,000)^4 = 1 in each trial.
    let experiment = Experiment::new(4, 60_000);
    let lost: usize = (0..40).map(|seed| experiment.trial(seed, 6_000)).sum();
    assert!((22..=65).contains(&lost), "{lost} in 40 trials");
}

#[test]
fn the_experiments_shortcut_gives_the_table_of_a_whole_transfer() {
    let experiment = Experiment::new(4, 26_000);
    let errors = Experiment::errors(&mut Rng::new(1));
    let mut table = encode(experiment.shape, &experiment.message);
    for (position, sent) in experiment.message.as_chunks().0.iter().enumerate() {
        table.toggle(position, errors.get(&position).unwrap_or(sent));
    }
    assert!(table == experiment.difference(&errors));
}

#[test]
fn paired_peeling_decodes_past_the_plain_threshold() {
    // The plain decoder stops at 4,000 / 1.295 / 2 = 1,544 errors.
    let shape = Shape { symbol_len: 8, subtables: 4, subtable_cells: 1_000 };
    let mut rng = Rng::new(2);
    let sent = rng.bytes(80_000);
    let mut data = sent.clone();
    for position in rng.distinct(1_750, 10_000) {
        data[position * 8] ^= 1;
    }
    let corrected = encode(shape, &sent).decode(&mut data, &mut [Trust::Doubtful; 10_000]);
    assert_eq!(corrected, 1_750);
    assert!(data == sent);
}

#[test]
fn zeroed_cells_neither_loop_nor_spoil_good_symbols() {
    // With about one pair in a cell, many zeroed cells show a good symbol as if it were wrong.
    let shape = Shape { symbol_len: 8, subtables: 4, subtable_cells: 1_000 };
    let sent = Rng::new(3).bytes(8_000);
    let mut bytes = encode(shape, &sent).into_bytes();
    bytes[..shape.table_len() / 4].fill(0);
    let mut data = sent.clone();
    data[..80].fill(7);
    let corrected = Table::from_bytes(shape, bytes).decode(&mut data, &mut [Trust::Doubtful; 1_000]);
    assert!(corrected > 100, "only {corrected} symbols came up");
    assert!(data == sent);
}
