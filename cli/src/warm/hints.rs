//! Which dialect would explain keys that are not where the files put them.

use ketama::{Agreement, ServerFile};
use ketama_warm::{Advice, NEW, OLD, Options, Placement, Side, When};

use super::advice::shell_line;
use super::rings::Rings;
use crate::args::Warm;
use crate::io::output::{printable, quoted};

/// With fewer, some dialect would fit by chance.
const FEWEST_SAMPLES: usize = 20;

pub struct Hints<'a> {
    pub arguments: &'a Warm,
    pub files: [&'a ServerFile; 2],
    pub rings: &'a Rings<'a>,
}

impl Hints<'_> {
    /// The dialect that puts most of these keys where they were met, if one does.
    fn identify(&self, side: Side, samples: &[(Vec<u8>, String)]) -> Option<(Agreement, usize)> {
        let samples: Vec<_> = samples
            .iter()
            .filter_map(|(key, name)| Some((key, self.rings.address(side, name)?)))
            .collect();
        if samples.len() < FEWEST_SAMPLES {
            return None;
        }
        let ranking = match side {
            OLD => self.files[side].investigate(&samples).ok()?.ranking,
            // Stock clients are given the servers alone, and not a plan's points.
            _ => {
                let list = self.files[side]
                    .ring()
                    .ok()?
                    .servers()
                    .iter()
                    .map(|it| format!("{}\t1\n", it.address()))
                    .collect::<String>();
                ServerFile::new("", list).identify(&samples).ok()?
            }
        };
        ranking
            .into_iter()
            .next()
            .filter(|best| best.matches * 10 >= samples.len() * 8)
            .map(|best| (best, samples.len()))
    }

    /// If another dialect or key prefix explains every sample, the items are no leftovers. Returns
    /// what is then to be advised in place of deleting them.
    pub fn correction(
        &self,
        samples: &[(Vec<u8>, String)],
        given: &Options,
    ) -> Option<Vec<Advice>> {
        let is_explained = |(key, name): &(Vec<u8>, String)| {
            let homes = self.rings.copies(OLD, key, given.scope.replicas + 1);
            homes.iter().any(|&node| self.rings.names()[node] == *name)
        };
        let (best, _) = self.identify(OLD, samples)?;
        if best.matches < samples.len() || samples.iter().all(is_explained) {
            return None;
        }
        let has_same_dialect = best.dialect == Some(self.files[OLD].ring().ok()?.dialect());
        if !has_same_dialect || best.spelling.is_some() {
            return Some(Vec::new());
        }
        let mut command = given.clone();
        command.scope.key_prefix.extend(best.key_prefix);
        Some(vec![Advice { when: When::Always, command }])
    }

    pub fn wrong_placement(&self, samples: &[(Vec<u8>, String)]) -> String {
        let mut text =
            "`ketama identify` finds no dialect that explains a sample of them".to_owned();
        if let Some((best, count)) = self.identify(OLD, samples) {
            let dialect = best.dialect.map_or("libketama".into(), |dialect| dialect.to_string());
            text = format!(
                "`ketama identify` explains {} of {count} sampled keys with dialect={dialect}",
                best.matches
            );
            text.extend(best.spelling.map(|spelling| format!(", {spelling}")));
            if !best.key_prefix.is_empty() {
                text += &format!(
                    " and --key-prefix {}",
                    quoted(&[self.rings.key_prefix(), &best.key_prefix].concat())
                );
            }
        }
        if self.arguments.source.from.is_none() && self.files[OLD].directive().is_none() {
            text += ". If the files are a client's own lists, name the client with --from";
        }
        text + "."
    }

    pub fn wrong_ring(&self, samples: &[(Vec<u8>, String)]) -> String {
        let (Ok(ring), new) =
            (self.files[NEW].ring(), printable(&self.arguments.new.to_string_lossy()))
        else {
            return String::new();
        };
        let mut text = String::new();
        if ring.dialect().is_planned() {
            text += &format!(
                "\n  {new} is a planned file, which stock clients cannot follow: given its servers, they make a ring of their own."
            );
        }
        if let Some(dialect) = self
            .identify(NEW, samples)
            .and_then(|(best, _)| best.dialect)
            .map(|dialect| dialect.to_string())
        {
            let addresses: Vec<&str> =
                ring.servers().iter().map(|server| server.address()).collect();
            let line = ["ketama", "import", "-", "--from", &dialect, "-o", "stock.servers"]
                .map(String::from);
            text += &format!(
                "\n  The dialect \"{dialect}\" explains those requests. The old servers lack what those clients have written, so going back revives older values: flush the pool if that matters. To try again, put the clients back on the old list, and warm with --force --unexplained delete to the file that this writes:\n  {} | {}",
                shell_line(&["echo".into(), addresses.join(",")]),
                shell_line(&line)
            );
        }
        text + "\n  If the keys are another application's, or a health check's, give their prefix with --leave."
    }
}
