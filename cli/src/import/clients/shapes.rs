//! What a pair, a map or a third field of a literal means to each client.

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, number};
use super::super::tree::{Node, Value};
use super::connection::{self, Entry, Form};

/// Names under which a framework's settings hold the list.
const WRAPPERS: [&str; 6] = ["servers", "location", "hosts", "nodes", "default", "addresses"];

/// The shapes that a client takes, beside a list of strings.
#[derive(Clone, Copy)]
pub struct Shapes {
    /// The fields of a server that is a list; `address` may have a port.
    positions: &'static [&'static str],
    /// That list must be a Python tuple, and its weight a number.
    is_strict: bool,
    /// The keys of a server that is a map, beside `host`, `port` and `weight`. They move no key.
    other_keys: Option<&'static [&'static str]>,
    /// The same, where the list is a map from addresses to weights, or to maps with a `weight`.
    other_keys_by_address: Option<&'static [&'static str]>,
    /// For the refusal.
    pub described: &'static str,
}

pub const STRINGS: Shapes = Shapes {
    positions: &[],
    is_strict: false,
    other_keys: None,
    other_keys_by_address: None,
    described: "only strings, as in ['host:port']; write any weights in the server file afterwards",
};
pub const WEIGHTED_STRINGS: Shapes =
    Shapes { described: "only strings, as in ['host:port', 'host:port:weight']", ..STRINGS };
/// php-memcached's `addServers`, and Laravel's settings for it.
pub const ADD_SERVERS: Shapes = Shapes {
    positions: &["host", "port", "weight"],
    other_keys: Some(&[]),
    described: "[['host', port, weight]] or [['host' => …, 'port' => …, 'weight' => …]]",
    ..STRINGS
};
/// The arguments of PECL memcache's `addServer`.
pub const ADD_SERVER: Shapes = Shapes {
    positions: &["host", "port", "persistent", "weight", "timeout", "retry_interval"],
    other_keys: Some(&["persistent", "timeout", "retry_interval"]),
    described: "[['host', port, persistent, weight]] or [['host' => …, 'port' => …, 'weight' => …]]",
    ..STRINGS
};
pub const PYTHON_MEMCACHED: Shapes = Shapes {
    positions: &["address", "weight"],
    is_strict: true,
    described: "strings and tuples, as in ['host:port', ('host:port', 2)], where 2 is a weight",
    ..STRINGS
};
pub const PYMEMCACHE: Shapes = Shapes {
    positions: &["host", "port"],
    described: "strings and pairs, as in ['host:port', ('host', port)]",
    ..STRINGS
};
pub const PREDIS: Shapes = Shapes {
    other_keys: Some(&[
        "scheme",
        "alias",
        "database",
        "username",
        "password",
        "persistent",
        "timeout",
        "read_write_timeout",
    ]),
    described: "['tcp://host:port?weight=2'] or [['host' => …, 'port' => …, 'weight' => …]]",
    ..STRINGS
};
pub const NPM_MEMCACHED: Shapes = Shapes {
    other_keys_by_address: Some(&[]),
    described: "['host:port'], {'host:port': weight} or {'host:port': {weight: …}}",
    ..STRINGS
};
pub const UHASHRING: Shapes =
    Shapes { other_keys_by_address: Some(&["hostname", "port", "instance"]), ..NPM_MEMCACHED };

impl Shapes {
    pub fn entries<'a>(
        &self,
        mut list: &'a Node,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Entry<'a>>, Fault> {
        let is_wrapper = |key: &Node| {
            WRAPPERS.iter().any(|name| key.text().is_some_and(|key| key.eq_ignore_ascii_case(name)))
        };
        while let [[key, inner]] = list.entries()
            && is_wrapper(key)
        {
            list = inner;
        }
        let is_one_server = match list.items() {
            Some([_, second, ..]) => whole_number(second).is_some(),
            Some(_) => false,
            None => list.text().is_some() || value_of(list, "host").is_some(),
        };
        let servers: Vec<&Node> = match list.items() {
            _ if is_one_server => vec![list],
            Some(items) => items.iter().collect(),
            None if self.other_keys_by_address.is_some() => return self.by_addresses(list, notes),
            // PHP's clients pass over the names that an array gives its servers.
            None if self.other_keys.is_some()
                && list.entries().iter().all(|[_, value]| value.text().is_none()) =>
            {
                list.entries().iter().map(|[_, value]| value).collect()
            }
            None if list.entries().iter().any(|[_, value]| value.text().is_none()) => {
                return Err(Fault::at(
                    list.line,
                    "there are other settings around the servers; give their list alone",
                ));
            }
            None => return Err(self.refusal(list)),
        };
        let mut entries = Vec::new();
        for server in servers {
            match server.text() {
                Some(text) => entries.extend(connection::in_string((server.line, text))?),
                None => {
                    entries.push(self.server(server, notes).ok_or_else(|| self.refusal(server))?)
                }
            }
        }
        Ok(entries)
    }

    fn refusal(&self, node: &Node) -> Fault {
        Fault::at(
            node.line,
            format!(
                "this client does not take an entry of that shape; it takes {}",
                self.described
            ),
        )
    }

    fn by_addresses<'a>(
        &self,
        map: &'a Node,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Entry<'a>>, Fault> {
        let mut entries = Vec::new();
        for [address, value] in map.entries() {
            let entry =
                self.by_address(address, value).filter(|_| address.text() != Some("weight"));
            let entry = entry.ok_or_else(|| self.refusal(address))?;
            note_a_port_as_weight(&entry, notes);
            entries.push(entry);
        }
        Ok(entries)
    }

    fn by_address<'a>(&self, address: &'a Node, value: &'a Node) -> Option<Entry<'a>> {
        let weight = match &value.value {
            Value::Map(_) if has_only(value, &["weight"], self.other_keys_by_address?) => {
                value_of(value, "weight")
            }
            _ => Some(value),
        };
        let entry = Entry::new(address.line, Endpoint::parse(address.text()?)?);
        Some(Entry { field_weight: optional(weight)?, ..entry })
    }

    fn server<'a>(&self, server: &'a Node, notes: &mut Vec<String>) -> Option<Entry<'a>> {
        let field = |name: &str| match server.items() {
            Some(items) => items.get(self.positions.iter().position(|&known| known == name)?),
            None => value_of(server, name),
        };
        let is_taken = match &server.value {
            Value::Tuple(items) if self.is_strict => {
                matches!(items[..], [_, Node { value: Value::Word(_), .. }])
            }
            Value::List(items) | Value::Tuple(items) => {
                !self.is_strict && (2..=self.positions.len()).contains(&items.len())
            }
            _ => has_only(server, &["host", "port", "weight"], self.other_keys?),
        };
        let field_weight = optional(field("weight")).filter(|_| is_taken)?;
        if let Some(address) = field("address") {
            let entry = connection::plain_address((address.line, address.text()?))?;
            let entry = Entry { field_weight, ..entry };
            note_a_port_as_weight(&entry, notes);
            return Some(entry);
        }
        if server.items().is_some() && field("persistent").and_then(whole_number) > Some(1) {
            note(
                notes,
                "To this client the third field says whether the connection is persistent, so that is how it is read. A weight is the fourth.",
            );
        }
        let host = field("host")?.text()?.trim_start_matches("unix://");
        let port =
            optional(field("port")).and_then(|port| port.map(u16::try_from).transpose().ok());
        let endpoint = match Endpoint::parse(host)? {
            Endpoint::Host(host, None) => Endpoint::Host(host, port?),
            Endpoint::Host(..) => return None,
            socket => socket,
        };
        let form = match server.value {
            Value::Map(_) => Form::Map { port: port.flatten() },
            _ => Form::Plain,
        };
        Some(Entry { field_weight, form, ..Entry::new(server.line, endpoint) })
    }
}

fn note(notes: &mut Vec<String>, text: &str) {
    notes.extend((!notes.iter().any(|note| note == text)).then(|| text.into()));
}

fn note_a_port_as_weight(entry: &Entry<'_>, notes: &mut Vec<String>) {
    if entry.endpoint.lacks_port() && entry.field_weight >= Some(1024) {
        note(
            notes,
            "To this client the number beside a host is a weight, so that is how it is read. Its author probably meant a port, which is written 'host:port'. Correcting that may move keys.",
        );
    }
}

fn value_of<'a>(map: &'a Node, name: &str) -> Option<&'a Node> {
    map.entries().iter().find(|[key, _]| key.text() == Some(name)).map(|[_, value]| value)
}

fn has_only(map: &Node, names: &[&str], others: &[&str]) -> bool {
    let is_known = |key: &str| names.contains(&key) || others.contains(&key);
    map.entries().iter().all(|[key, _]| key.text().is_some_and(is_known))
}

/// With or without quotation marks, as it comes from an environment variable or an ini file.
fn whole_number(node: &Node) -> Option<u64> {
    number(node.text()?)
}

/// `None` if the field is there, and is no whole number.
fn optional(field: Option<&Node>) -> Option<Option<u64>> {
    field.map_or(Some(None), |field| whole_number(field).map(Some))
}
