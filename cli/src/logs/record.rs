//! What one line of a log says.

use std::borrow::Cow;

pub enum Record<'a> {
    /// With its number of requests.
    Key(Cow<'a, [u8]>, u64),
    /// A title, or the like.
    Nothing,
    /// A line that is passed over with a warning, which goes on from "left out 3 lines".
    LeftOut(&'static str),
}
