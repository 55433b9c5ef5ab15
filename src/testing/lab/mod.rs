//! Benchmarks and long fault runs that need the internals. Built only with `--features lab`.

mod catalog;
mod erasure;
mod faults;
mod index;
mod parity;
mod timing;

#[derive(Debug, clap::Parser)]
pub struct Args {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(Debug, clap::Subcommand)]
enum Experiment {
    /// Repeats the experiments of the Biff paper with its plain decoder
    BiffPaper,
    /// Damages full packs as promised, then finds the limits of each amount of parity
    ParityDamage(parity::DamageArgs),
    /// Times making parity and repairing a pack
    ParitySpeed,
    /// Measures false positives, and what searches and changes cost in a catalog
    Catalog,
    /// Repeats the experiments of the Lincoln paper, and times both erasure codes
    Erasure(erasure::Args),
    /// Times lookups and inserts in a large index
    Index(index::Args),
    /// Compares the filesystem with a simple reference, over COUNT runs of random steps
    Model(faults::Args),
    /// Crashes stores on a simulated disk COUNT times
    Crashes(faults::Args),
    /// Damages the files of a store at random COUNT times, within and beyond their parity
    Damage(faults::Args),
    /// Takes files away, restores older ones, clones, and fills the disk, under COUNT stores
    Operator(faults::Args),
    /// Loses each pack and segment of COUNT stores in turn, after reclaims that a crash has cut short
    Spares(faults::Args),
    /// Lets COUNT stores and their mirrors lose different packs, and heal each other
    Mirrors(faults::Args),
    /// Changes the volumes of COUNT stores, between writes and crashes
    Moves(faults::Args),
}

pub fn run(args: Args) {
    match args.experiment {
        Experiment::BiffPaper => parity::paper(),
        Experiment::ParityDamage(args) => parity::damage(&args),
        Experiment::Model(args) => faults::model(&args),
        Experiment::Crashes(args) => faults::crashes(&args),
        Experiment::Damage(args) => faults::damage(&args),
        Experiment::Operator(args) => faults::operator(&args),
        Experiment::Spares(args) => faults::spares(&args),
        Experiment::Mirrors(args) => faults::mirrors(&args),
        Experiment::Moves(args) => faults::moves(&args),
        Experiment::ParitySpeed => parity::speed(),
        Experiment::Erasure(args) => erasure::run(&args).expect("the erasure benchmark failed"),
        Experiment::Index(args) => index::run(&args).expect("the index benchmark failed"),
        Experiment::Catalog => catalog::run().expect("the catalog benchmark failed"),
    }
}
