//! MD5 in the two shapes that the md-5 crate does not have: one word of one key, and many at once.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod backend;
mod batch;
mod padding;
mod portable;
pub mod rounds;
mod single;
#[cfg(test)]
mod tests;

pub use backend::Backend;
pub use batch::{BATCH, Digests};
pub use single::first_word;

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

pub fn digest(message: &[u8]) -> [u8; 16] {
    <::md5::Md5 as ::md5::Digest>::digest(message).into()
}
