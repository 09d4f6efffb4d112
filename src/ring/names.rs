//! Servers by the names that callers mark them down with, in any language.

use super::Ring;
use crate::hash::xxh3;
use crate::list::Server;

impl Ring {
    /// The servers with this address or in this zone, which may be written `zone=NAME`: those to
    /// skip when `name` is down.
    ///
    /// ```
    /// let ring = ketama::Ring::parse("#ketama dialect=stable\na:1 zone=x\nb:1\nc:1 zone=x\n")?;
    /// assert!(ring.servers_named("b:1").eq([1]) && ring.servers_named("zone=x").eq([0, 2]));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn servers_named<'a>(
        &'a self,
        name: &'a (impl AsRef<[u8]> + ?Sized),
    ) -> impl Iterator<Item = usize> {
        let name = name.as_ref();
        let is_in = |server: &Server, zone: &[u8]| server.zone().map(str::as_bytes) == Some(zone);
        let plainly = self
            .hashed_like(name)
            .filter(move |(_, server)| server.address_bytes() == name || is_in(server, name));
        let as_an_option = name.strip_prefix(b"zone=").into_iter().flat_map(move |zone| {
            self.hashed_like(zone).filter(move |(_, server)| is_in(server, zone))
        });
        plainly.chain(as_an_option).map(|(index, _)| index)
    }

    fn hashed_like<'a>(
        &'a self,
        name: &[u8],
    ) -> impl Iterator<Item = (usize, &'a Server)> + use<'a> {
        let (names, hash) = (&self.0.groups.names, xxh3(name));
        let from = &names[names.partition_point(|entry| entry.0 < hash)..];
        let alike = from.iter().take_while(move |entry| entry.0 == hash);
        alike.map(|&(_, index)| (index as usize, &self.servers()[index as usize]))
    }
}
