//! The two rings of a change.

/// An index into any pair of things, of which the first is the old ring's.
pub type Side = usize;
pub const OLD: Side = 0;
pub const NEW: Side = 1;
pub const SIDES: [Side; 2] = [OLD, NEW];

pub fn other(side: Side) -> Side {
    1 - side
}
