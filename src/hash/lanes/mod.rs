//! Many messages at once, one to each lane of the widest vector that the processor has.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx2_short;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod backend;
pub mod blocks;
mod interleaved;
mod portable;
#[cfg(test)]
mod sixteen;
mod vector;
mod word;

pub use backend::Backend;
pub use interleaved::Interleaved;
pub use vector::{BATCH, Kernel, Lanes, Vector, longest_and_total, with_spare_lanes};

/// Methods of `Lanes` that are one intrinsic each.
#[cfg(target_arch = "x86_64")]
macro_rules! lanewise {
    ($($operation:ident = $intrinsic:ident),*) => {$(
        #[inline(always)]
        fn $operation(self, other: Self) -> Self {
            // SAFETY: see the comment of the module that uses this.
            Self(unsafe { $intrinsic(self.0, other.0) })
        }
    )*};
}
#[cfg(target_arch = "x86_64")]
use lanewise;
