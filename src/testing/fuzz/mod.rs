//! Fuzz targets: each decoder takes any bytes, and panics only if it breaks its promise.
//!
//! They come in six groups, so that few runs cover them all. The first byte of an input chooses
//! a decoder of the group.

mod catalog;
mod codes;
mod gzip;
mod sealed;
mod store;
mod text;
mod volume;

/// A fuzz target, and a valid input to start from.
type Decoder = (fn(&[u8]), Vec<u8>);

fn group(name: &str) -> Vec<Decoder> {
    match name {
        "codes" => codes::decoders(),
        "gzip" => gzip::decoders(),
        "sealed" => sealed::decoders(),
        "store" => store::decoders(),
        "text" => [text::decoders(), catalog::decoders()].concat(),
        "volume" => volume::decoders(),
        _ => panic!("FUZZ_GROUP is one of codes, gzip, sealed, store, text and volume"),
    }
}

fn sample(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("samples always serialise")
}

#[cfg(not(test))]
static CHOSEN: std::sync::LazyLock<Vec<Decoder>> =
    std::sync::LazyLock::new(|| group(&std::env::var("FUZZ_GROUP").unwrap_or_default()));

#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(
    init: {
        let corpus = std::env::var("FUZZ_CORPUS").expect("FUZZ_CORPUS names the folder of inputs");
        for (at, (_, sample)) in CHOSEN.iter().enumerate() {
            std::fs::write(format!("{corpus}/{at}"), [&[at as u8], &sample[..]].concat()).expect("it is writable");
        }
    },
    |input| {
        if let Some((&which, input)) = input.split_first() {
            CHOSEN[usize::from(which) % CHOSEN.len()].0(input);
        }
    }
);

#[test]
fn every_decoder_keeps_its_promise_on_mutated_samples() {
    let mut rng = crate::testing::seeded::Rng::new(5);
    for (name, rounds) in [("codes", 500), ("gzip", 60), ("sealed", 20), ("store", 40), ("text", 500), ("volume", 300)]
    {
        for (decoder, sample) in group(name) {
            for _ in 0..rounds {
                let mut input = sample.clone();
                for _ in 0..rng.below(5) {
                    input[rng.below(sample.len())] = rng.next() as u8;
                }
                decoder(&input);
            }
        }
    }
}
