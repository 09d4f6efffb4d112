//! A file read as its author meant it.

use super::{configuration, directive, encoding, line, notes, seal, titles};
use crate::dialect::{Dialect, List};
use crate::list::{OPTIONS, Server};
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::MAX_SERVERS;
use crate::report::quote::quote;
use crate::report::warning::WarningKind;

/// `forced` replaces the file's directive.
pub fn read(text: &[u8], forced: Option<Dialect>) -> Result<List, Error> {
    read_with(Reader { forced, ..Reader::default() }, text)
}

/// A list for `plan`, whose dialect plays no part, and where an empty `zone=` removes a zone.
pub fn read_target_list(text: &[u8]) -> Result<List, Error> {
    read_with(
        Reader { forced: Some(Dialect::LIBKETAMA), is_target_list: true, ..Reader::default() },
        text,
    )
}

fn read_with(mut reader: Reader, text: &[u8]) -> Result<List, Error> {
    let text = encoding::decode(text);
    let check = seal::find(&text)?;
    reader.is_sealed = check.is_some();
    for (number, line) in encoding::lines(&text) {
        // Nothing of a configuration is quoted: it may hold a password.
        reader.take(number, line).map_err(|error| {
            if let Some(marker) = seal::conflict_marker(&text) {
                return ErrorKind::NotAList(seal::MARKERS).at(marker);
            }
            match configuration::is_configuration(&text) {
                true => ErrorKind::NotAList(configuration::ADVICE).at(error.line()),
                false => error,
            }
        })?;
    }
    let mut list = List { dialect: reader.dialect().unwrap_or_default(), ..reader.list };
    // A list that is cut out of a planned file may keep its comments.
    if let Some(check) = check.filter(|_| {
        reader.forced.is_none() && list.servers.iter().any(|server| server.points().is_some())
    }) {
        seal::verify(&check, reader.declared, &list)?;
        if let Some(line) = seal::first_unguarded(&text, &list) {
            list.warnings.push(WarningKind::PointsAfterEnd.at(line));
        }
    }
    if !reader.has_weights && titles::starts_with_title(&list.servers) {
        return Err(ErrorKind::UnexpectedText(quote(list.servers[0].address())).at(list.line_of(0)));
    }
    let may_be_spreadsheet = reader.forced.is_none() || reader.is_target_list;
    if let Some(total) =
        titles::find_total(&list.servers, reader.declared.is_some()).filter(|_| may_be_spreadsheet)
    {
        let title = quote(list.servers[total].address());
        return Err(ErrorKind::TotalRow(title).at(list.line_of(total)));
    }
    Ok(list)
}

#[derive(Default)]
struct Reader {
    list: List,
    forced: Option<Dialect>,
    declared: Option<Dialect>,
    has_weights: bool,
    is_target_list: bool,
    is_sealed: bool,
}

impl Reader {
    fn dialect(&self) -> Option<Dialect> {
        self.forced.or(self.declared)
    }

    fn take(&mut self, number: usize, line: &[u8]) -> Result<(), Error> {
        if self.list.servers.is_empty() && titles::is_header_row(line) {
            return Ok(());
        }
        if let Some(entry) = line::parse(line).map_err(|kind| kind.at(number))? {
            self.require_weights_on_all_or_none(number, &entry)?;
            self.add(number, &entry).map_err(|kind| kind.at(number))?;
            if let Some(points) =
                self.list.servers.last_mut().and_then(Server::points_mut).filter(|_| self.is_sealed)
            {
                points.weight_high = Some(notes::split_beside(line::split_comment(line).1).1);
            }
        } else if notes::is_note(line) {
            notes::read(line, &mut self.list.state);
        } else if self.list.servers.is_empty() && directive::is_directive(line) {
            let dialect = directive::parse(line).map_err(|error| error.at(number))?;
            if self.declared.replace(dialect).is_some() {
                return Err(ErrorKind::BadDirective(quote(line)).at(number));
            }
        } else if self.list.warnings.is_empty() && directive::resembles_directive(line) {
            self.list.warnings.push(WarningKind::IgnoredDirective.at(number));
        }
        Ok(())
    }

    fn require_weights_on_all_or_none(
        &mut self,
        number: usize,
        entry: &line::Entry<'_>,
    ) -> Result<(), Error> {
        let (address, line) = match (self.list.servers.first(), self.has_weights, entry.weight) {
            (Some(first), false, Some(_)) => (first.address(), self.list.lines[0]),
            (Some(_), true, None) => (entry.address, number),
            _ => {
                self.has_weights = entry.weight.is_some();
                return Ok(());
            }
        };
        Err(ErrorKind::MissingWeight(quote(address)).at(line))
    }

    fn add(&mut self, number: usize, entry: &line::Entry<'_>) -> Result<(), ErrorKind> {
        if self.list.servers.len() == MAX_SERVERS {
            return Err(ErrorKind::TooManyServers);
        }
        let default_weight = self.dialect().unwrap_or_default().rules.default_weight;
        let mut server = Server::new(entry.address, entry.weight.unwrap_or(default_weight));
        for (option, value) in OPTIONS.iter().zip(entry.options) {
            if let Some(value) = value {
                self.dialect().ok_or_else(|| match *option {
                    "points" => ErrorKind::BadOption {
                        text: "points=".to_owned(),
                        reason: "needs the directive that `ketama plan` wrote as the first line"
                            .into(),
                    },
                    _ => ErrorKind::NameNeedsDirective,
                })?;
                server = server.with_option(option, value)?;
            }
        }
        match server.zone() {
            Some("") if self.is_target_list => server.clone().in_zone("any").check()?,
            _ => server.check()?,
        }
        self.list.servers.push(server);
        self.list.lines.push(number);
        Ok(())
    }
}
