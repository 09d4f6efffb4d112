//! A target list, made by changing a few of a file's servers.

use std::path::Path;

use crate::list::Addresses;
use crate::list::Server;
use crate::measure::ServerFile;
use crate::reader;
use crate::report::error::{Error, ErrorKind};
use crate::report::quote::quote;

impl ServerFile {
    /// The target list for [`plan`](Self::plan): this file's servers, with some added and some
    /// removed. Each of `added` is a line of a server file; for a known address it changes the weight or
    /// the zone. A new server needs no weight if all the others' are equal.
    ///
    /// ```
    /// let file = ketama::ServerFile::new("pool", "a:1 5\nb:1 5\n");
    /// let plan = file.plan(Some(&file.wishes_with(&["c:1"], &["a:1"])?), 1.0)?;
    /// assert_eq!(ketama::Ring::parse(plan.text)?.servers()[1].weight(), 5);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn wishes_with(
        &self,
        added: &[impl AsRef<str>],
        removed: &[impl AsRef<str>],
    ) -> Result<Self, Error> {
        let list = self.read(reader::read)?;
        let Addresses { firsts, numbers: [numbers] } = Addresses::of([&list.servers]);
        let weights = list.weights_by(&numbers, firsts.len());
        let mut in_use = weights.iter().filter(|&&weight| weight > 0);
        let common = in_use.next().copied().filter(|first| in_use.all(|other| other == first));
        let known = |address: &str| firsts.iter().position(|server| server.address() == address);
        let mut lines: Vec<String> = firsts
            .iter()
            .zip(&weights)
            .map(|(server, weight)| format!("{} {weight}\n", server.address()))
            .collect();

        for address in removed.iter().map(AsRef::as_ref) {
            let place = self.read(|_| {
                known(address).ok_or_else(|| ErrorKind::NotListed(quote(address)).into())
            })?;
            lines[place] = format!("{address} 0\n");
        }
        let mut named: Vec<String> =
            removed.iter().map(|address| address.as_ref().to_owned()).collect();
        for line in added.iter().map(AsRef::as_ref) {
            let usual = |address: &str| {
                known(address).map(|place| weights[place]).filter(|&weight| weight > 0).or(common)
            };
            let (address, line) = target_line(line, usual, &named)
                .map_err(|kind| Error::from(kind).in_file(Path::new(ADDED)))?;
            match known(&address) {
                Some(place) => lines[place] = line,
                None => lines.push(line),
            }
            named.push(address);
        }
        Ok(Self::new(ADDED, lines.concat()))
    }
}

const ADDED: &str = "the list with its changes";

/// The address in an added line, and the line with its weight.
fn target_line(
    line: &str,
    usual_weight: impl Fn(&str) -> Option<u64>,
    named: &[String],
) -> Result<(String, String), ErrorKind> {
    let refusal =
        |reason: &'static str| ErrorKind::BadOption { text: quote(line), reason: reason.into() };
    let line = line.trim();
    let entry = reader::parse_line(line.as_bytes())?.filter(|_| !line.contains(['\n', '\r']));
    let entry = entry.ok_or_else(|| refusal("is not one line of a server file"))?;
    let [None, None, zone, None] = entry.options else {
        return Err(refusal(
            "has an option that a plan does not take; to hand a server's keys to a new host, change its address in the file",
        ));
    };
    Server::new(entry.address, 1).check()?;
    if named.iter().any(|earlier| earlier == entry.address) {
        return Err(refusal("names a server that is already added or removed"));
    }
    let weight = entry
        .weight
        .or_else(|| usual_weight(entry.address))
        .ok_or_else(|| refusal("needs a weight after it, since the others' weights differ"))?;
    let (zone, comment) = (
        zone.map(|zone| format!("zone={zone}")).unwrap_or_default(),
        reader::split_comment(line.as_bytes()).1,
    );
    Ok((
        entry.address.to_owned(),
        format!("{} {weight} {zone} {}\n", entry.address, String::from_utf8_lossy(comment)),
    ))
}
