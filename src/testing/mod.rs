//! What tests and measures the product, and is no part of it: it is built only for tests, and with `--features lab`.

#[cfg(any(test, feature = "fuzz"))]
pub mod cutting;
#[cfg(any(test, feature = "fuzz"))]
mod fixture;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
pub mod gzip;
#[cfg(feature = "lab")]
pub mod lab;
pub mod seeded;
pub mod sim;

/// The test harness and libFuzzer bring their own `main`, so the child that takes gzip apart is served before that.
// SAFETY: the section holds pointers to functions of this type, and the standard library needs no setup.
#[cfg(any(test, feature = "fuzz"))]
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn serve() {
        crate::reduce::gzip::helper::serve_if_asked();
    }
    serve
};
