//! The ring as the array that callers of `ketama.h` walk. It is made only when one of them asks.

use super::Ring;
use crate::memory::{try_filled, try_with_capacity};
use crate::quote::quote;
use crate::{Error, ErrorKind, Server};

const IP_BYTES: usize = 24;

/// C's `mcs`, with its two bytes of padding made part of the address: the original accepts
/// addresses of 22 and 23 bytes, which need them.
#[repr(C)]
pub struct PaddedMcs {
    point: u32,
    ip: [u8; IP_BYTES],
}

impl Ring {
    pub(crate) fn continuum(&self) -> Result<&[PaddedMcs], Error> {
        let array = self.0.continuum.get_or_try_init(|| self.make_continuum().map(Box::new))?;
        Ok(array)
    }

    /// Fails if an address is too long for `ketama.h`, so that `ketama_roll` would refuse the list.
    pub fn check_for_ketama_h(&self) -> Result<(), Error> {
        let mut addresses = self.servers().iter().map(Server::address_bytes).enumerate();
        match addresses.find(|(_, address)| address.len() >= IP_BYTES) {
            Some((index, address)) => {
                Err(ErrorKind::AddressTooLongForMcs(quote(address)).at(self.list().line_of(index)))
            }
            None => Ok(()),
        }
    }

    fn make_continuum(&self) -> Result<Vec<PaddedMcs>, Error> {
        self.check_for_ketama_h()?;
        let mut fields = try_filled([0; IP_BYTES], self.servers().len())?;
        for (field, server) in fields.iter_mut().zip(self.servers()) {
            field[..server.address_bytes().len()].copy_from_slice(server.address_bytes());
        }
        let mut array = try_with_capacity(self.points().len())?;
        array.extend(
            self.points()
                .map(|point| PaddedMcs { point: point.position, ip: fields[point.server] }),
        );
        Ok(array)
    }
}
