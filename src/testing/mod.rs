//! What tests and measures the product, and is no part of it: it is built only for tests, and with `--features lab`.

#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
#[cfg(feature = "lab")]
pub mod lab;
pub mod seeded;
pub mod sim;
