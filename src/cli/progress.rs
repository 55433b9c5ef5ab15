//! A bar with rate and time left, on stderr and only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output;
use crate::error::Result;
use crate::upkeep::Progress;

const TEMPLATE: &str = "{prefix} [{wide_bar}] {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";

/// Something to pass as a `Watch`. The bar appears once there is a total, and goes when this is dropped.
pub fn bar(doing: &'static str) -> impl FnMut(Progress) -> Result<()> {
    let mut shown = None;
    move |Progress { done, total }: Progress| {
        if total > 0 && !output::is_quiet() {
            let bar = shown.get_or_insert_with(|| {
                let style =
                    ProgressStyle::with_template(TEMPLATE).expect("the template is valid").progress_chars("=> ");
                ProgressBar::new(total)
                    .with_position(done)
                    .with_style(style)
                    .with_prefix(doing)
                    .with_finish(ProgressFinish::AndClear)
            });
            if bar.length() != Some(total) {
                bar.set_length(total);
            }
            bar.set_position(done);
        }
        Ok(())
    }
}
