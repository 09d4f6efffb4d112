//! The pictures of `show --svg` and `diff --svg`.

mod canvas;
mod labels;
mod moves;
mod shares;

pub use moves::draw as moves;
pub use shares::draw as shares;
