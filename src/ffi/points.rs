//! A ring as the array of `mcs` that callers of `ketama.h` walk. It is made only when one asks.

use std::cell::UnsafeCell;
use std::iter::successors;
use std::sync::atomic::{AtomicUsize, Ordering};

use once_cell::race::OnceBox;

use crate::memory::{try_filled, try_to_fill};
use crate::report::error::Error;
use crate::report::limits::MAX_MCS_ADDRESS_BYTES;
use crate::ring::{Ring, WeakRing};

const IP_BYTES: usize = MAX_MCS_ADDRESS_BYTES + 1;

/// C's `mcs`, with its two bytes of padding made part of the address: the original accepts
/// addresses of 22 and 23 bytes, which need them.
#[repr(C)]
pub struct PaddedMcs {
    pub point: u32,
    pub ip: [u8; IP_BYTES],
}

/// The ring's array, which lives as long as the ring.
pub fn array_of(ring: &Ring) -> Result<&[PaddedMcs], Error> {
    Ok(&ring.attachment(|| Array::new(ring))?.points)
}

/// The ring whose array this is, if it is one of ours. A copy of a `continuum` has only its array
/// to tell which dialect it follows.
///
/// # Safety
/// The array at `address` stays alive during the call.
pub unsafe fn ring_of(address: usize) -> Option<Ring> {
    let mut slots = successors(Some(&SLOTS), |slot| slot.next.get());
    let slot = slots.find(|slot| slot.array.load(Ordering::Acquire) == address)?;
    // SAFETY: see `Slot`.
    unsafe { &*slot.ring.get() }.as_ref()?.upgrade()
}

struct Array {
    points: Vec<PaddedMcs>,
    slot: &'static Slot,
}

impl Array {
    fn new(ring: &Ring) -> Result<Self, Error> {
        ring.check_for_ketama_h()?;
        let mut fields = try_filled([0; IP_BYTES], ring.servers().len())?;
        for (field, server) in fields.iter_mut().zip(ring.servers()) {
            field[..server.address_bytes().len()].copy_from_slice(server.address_bytes());
        }
        let mut points = try_to_fill(ring.points().len())?;
        points.extend(
            ring.points()
                .map(|point| PaddedMcs { point: point.position, ip: fields[point.server] }),
        );
        Ok(Self { slot: Slot::claim(points.as_ptr().addr(), ring), points })
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        self.slot.array.store(VACANT, Ordering::Release);
    }
}

/// A link in the chain of live arrays, which takes no lock that a fork could leave held.
struct Slot {
    array: AtomicUsize,
    ring: UnsafeCell<Option<WeakRing>>,
    next: OnceBox<Slot>,
}

// SAFETY: `ring` is written only by the thread that set `CLAIMED`, and read only while `array`
// holds the address of a live array.
unsafe impl Sync for Slot {}
impl std::panic::RefUnwindSafe for Slot {}

// No array lies at either address.
const VACANT: usize = usize::MAX;
const CLAIMED: usize = usize::MAX - 1;

static SLOTS: Slot = Slot::vacant();

impl Slot {
    const fn vacant() -> Self {
        Self { array: AtomicUsize::new(VACANT), ring: UnsafeCell::new(None), next: OnceBox::new() }
    }

    fn claim(array: usize, ring: &Ring) -> &'static Self {
        let mut slot = &SLOTS;
        while slot
            .array
            .compare_exchange(VACANT, CLAIMED, Ordering::Acquire, Ordering::Relaxed)
            .is_err()
        {
            slot = slot.next.get_or_init(|| Box::new(Self::vacant()));
        }
        // SAFETY: see `Slot`.
        unsafe { *slot.ring.get() = Some(ring.downgrade()) };
        slot.array.store(array, Ordering::Release);
        slot
    }
}
