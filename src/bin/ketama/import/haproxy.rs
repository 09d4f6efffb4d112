//! HAProxy's backends.

use std::collections::HashMap;

use ketama::Server;

use super::endpoint::Endpoint;
use super::haproxy_syntax::{self, Line, VARIABLE};
use super::pool::{Fault, Pool, Pools, number};

const SECTIONS: &str = "global defaults frontend backend listen userlist peers resolvers mailers cache program \
    ring http-errors fcgi-app log-forward log-profile crt-store traces acme";
/// A server's other keywords whose value is free text, and so might be `backup` or `weight`.
const TAKING_TEXT: &str = "addr agent-addr agent-send alpn ca-file check-alpn check-sni cookie crt crl-file guid \
    interface namespace pool-conn-name redir resolvers sni track verifyhost";

/// After these, the next word is a keyword again.
const FLAGS: &str = "weight id hash-key disabled enabled backup no-backup check ssl";

/// What a proxy takes from its `defaults`, and may change.
#[derive(Clone, Default)]
struct Settings {
    /// For each setting met, why it cannot be followed, if so. A later line replaces an earlier.
    verdicts: HashMap<&'static str, Option<Fault>>,
    default_server: Member,
    uses_all_backups: bool,
}

#[derive(Clone, Default)]
struct Member {
    address: String,
    weight: Option<u64>,
    id: Option<u32>,
    is_disabled: bool,
    is_backup: bool,
    is_keyed_by_address: bool,
    fault: Option<Fault>,
}

pub fn read(text: &str, dialect: &str) -> Result<Pools, Fault> {
    let lines = haproxy_syntax::parse(text)?;
    let opens_section = |line: &Line| SECTIONS.split(' ').any(|section| section == line.words[0]);
    let (mut pools, mut named, mut latest) = (Pools::new(), HashMap::new(), Settings::default());
    for section in lines.chunk_by(|_, next| !opens_section(next)) {
        let (head, words) =
            (&section[0], section[0].words.iter().map(String::as_str).collect::<Vec<_>>());
        let mut settings = match words[..] {
            ["defaults" | "backend" | "listen", .., "from", parent] => {
                named.get(parent).cloned().unwrap_or_else(|| {
                    let fault = Fault::cannot_follow(
                        head.number,
                        "from",
                        "no earlier `defaults` here has that name",
                    );
                    Settings { verdicts: [("from", Some(fault))].into(), ..Settings::default() }
                })
            }
            ["defaults", ..] => Settings::default(),
            ["backend" | "listen", _, ..] => latest.clone(),
            _ => continue,
        };
        let members: Vec<Member> =
            section[1..].iter().filter_map(|line| settings.take(line)).collect();
        if words[0] == "defaults" {
            named.extend(words.get(1).map(|&name| (name, settings.clone())));
            latest = settings;
        } else if !members.is_empty() {
            pools.push((words[1].to_owned(), pool(head, &settings, members, dialect)));
        }
    }
    Ok(pools)
}

impl Settings {
    /// Returns the server, if the line is one.
    fn take(&mut self, line: &Line) -> Option<Member> {
        let words: Vec<&str> = line.words.iter().map(String::as_str).collect();
        let (mut member, mut why) = (None, None);
        let setting = match words[..] {
            ["server", _, address, ref keywords @ ..] => {
                member = Some(self.default_server.clone().with(keywords, line).at(address, line));
                "server"
            }
            ["server" | "server-template", ..] => {
                (member, why) =
                    (Some(Member::default()), Some("the addresses are not in the configuration"));
                if words[0] == "server" { "server" } else { "server-template" }
            }
            ["default-server", ref keywords @ ..] => {
                self.default_server = self.default_server.clone().with(keywords, line);
                "default-server"
            }
            ["balance", ref how @ ..] => {
                why = objection_to_balance(how);
                "balance"
            }
            ["hash-type", ref how @ ..] => {
                let is_known = matches!(how, ["consistent"] | ["consistent", "sdbm", "avalanche"]);
                why = (!is_known)
                    .then_some("only `consistent`, alone or with `sdbm avalanche`, is covered");
                "hash-type"
            }
            ["hash-balance-factor", factor] => {
                why = (factor != "0").then_some("it moves keys off a busy server");
                "hash-balance-factor"
            }
            [.., "option", "allbackups"] => {
                self.uses_all_backups = words[0] != "no";
                "option allbackups"
            }
            ["use-server" | "cookie" | "persist", ..] | ["stick", "on" | "match", ..] => {
                why = Some("it chooses a server before the hash does");
                ["use-server", "cookie", "persist"]
                    .into_iter()
                    .find(|&name| name == words[0])
                    .unwrap_or("stick")
            }
            _ => return None,
        };
        let refusal = |why| Fault::cannot_follow(line.number, setting, why);
        if line.is_conditional {
            self.verdicts.insert(".if", Some(refusal("it depends on an `.if`")));
        } else if setting != "server" || why.is_some() {
            self.verdicts.insert(setting, why.map(refusal));
        }
        member
    }
}

fn objection_to_balance(how: &[&str]) -> Option<&'static str> {
    match how {
        ["source", ..] => Some("`source` hashes the client's address in a way that is not covered"),
        ["uri", options @ ..]
            if options.iter().all(|option| ["whole", "path-only"].contains(option)) =>
        {
            None
        }
        ["uri", ..] | [_, "use_domain_only"] => {
            Some("`len`, `depth` and `use_domain_only` hash only part of the key")
        }
        ["url_param" | "hash", _, ..] => None,
        [sample] if sample.starts_with("hdr(") || sample.starts_with("rdp-cookie") => None,
        _ => Some("only uri, url_param, hdr, rdp-cookie and hash give a key one place"),
    }
}

impl Member {
    fn with(mut self, keywords: &[&str], line: &Line) -> Self {
        let (mut words, mut previous) = (keywords.iter().copied(), None);
        while let Some(keyword) = words.next() {
            // Elsewhere, a variable is the value of a keyword that plays no part here.
            let is_after_keyword = previous
                .replace(keyword)
                .is_none_or(|previous| FLAGS.split(' ').any(|flag| flag == previous));
            let mut why = None;
            match keyword {
                "weight" => {
                    self.weight = words.next().and_then(number).filter(|&weight| weight <= 256);
                    why = self.weight.is_none().then_some("it is not a number from 0 to 256");
                }
                "id" => {
                    self.id = words.next().and_then(number).filter(|id| (1..1 << 31).contains(id));
                    why = self.id.is_none().then_some("it is not a number from 1 to 2147483647");
                }
                "hash-key" => match words.next() {
                    Some(key @ ("id" | "addr-port")) => self.is_keyed_by_address = key != "id",
                    _ => why = Some("only `id` and `addr-port` are covered"),
                },
                "disabled" | "enabled" => self.is_disabled = keyword == "disabled",
                "backup" | "no-backup" => self.is_backup = keyword == "backup",
                _ if TAKING_TEXT.split(' ').any(|name| name == keyword) => drop(words.next()),
                _ if keyword.starts_with(VARIABLE) && is_after_keyword => {
                    why = Some("it depends on the environment")
                }
                _ => {}
            }
            self.fault =
                self.fault.or(why.map(|why| Fault::cannot_follow(line.number, keyword, why)));
        }
        self
    }

    fn at(mut self, written: &str, line: &Line) -> Self {
        let families = ["ipv4@", "ipv6@", "tcp@", "tcp4@", "tcp6@", "unix@"];
        let written =
            families.iter().find_map(|family| written.strip_prefix(family)).unwrap_or(written);
        match Endpoint::parse(written) {
            Some(endpoint) => self.address = endpoint.address(None),
            None => {
                self.fault = Some(Fault::cannot_follow(
                    line.number,
                    "server",
                    "its address is not a plain host[:port] or path",
                ))
            }
        }
        if self.is_keyed_by_address && self.address.parse::<std::net::SocketAddr>().is_err() {
            self.fault = Some(Fault::cannot_follow(
                line.number,
                "hash-key",
                "it hashes an IP address and port, and nothing is resolved here",
            ));
        }
        self
    }

    fn is_usable(&self) -> bool {
        !self.is_disabled && self.weight != Some(0)
    }
}

fn pool(
    head: &Line,
    settings: &Settings,
    members: Vec<Member>,
    dialect: &str,
) -> Result<Pool, Fault> {
    let faults = settings.verdicts.values().chain(members.iter().map(|member| &member.fault));
    if let Some(first) = faults.flatten().min_by_key(|fault| fault.line) {
        return Err(first.clone());
    }
    for (setting, default) in [
        ("balance", "this backend has none, so no key has one place"),
        ("hash-type", "this backend has none, and the default, `map-based`, is not covered"),
    ] {
        settings
            .verdicts
            .get(setting)
            .ok_or_else(|| Fault::cannot_follow(head.number, setting, default))?;
    }
    let by_address = members[0].is_keyed_by_address;
    if members.iter().any(|member| member.is_keyed_by_address != by_address) {
        return Err(Fault::cannot_follow(
            head.number,
            "hash-key",
            "it differs between this backend's servers",
        ));
    }

    // Backups serve only when no other server can, and then only the first, unless all are asked for.
    let on_backups = !members.iter().any(|member| member.is_usable() && !member.is_backup);
    let mut room = if on_backups && !settings.uses_all_backups { 1 } else { members.len() };
    let servers = members.iter().map(|member| {
        let serves = member.is_usable() && member.is_backup == on_backups && room > 0;
        room -= usize::from(serves);
        let server =
            Server::new(&member.address, if serves { member.weight.unwrap_or(1) } else { 0 });
        member.id.filter(|_| !by_address).into_iter().fold(server, Server::with_id)
    });
    let mut notes = Vec::new();
    if dialect == "haproxy" && !by_address {
        notes.push("This depends on HAProxy's version. Some from 3.0 on, such as Debian 13's 3.0.11, need --from haproxy-3.0.".to_owned());
    }
    if members.iter().any(|member| {
        Endpoint::parse(&member.address).is_some_and(|endpoint| endpoint.lacks_port())
    }) {
        notes.push(
            "A server with no port is reached on the one that the client asked for.".to_owned(),
        );
    }
    Ok(Pool {
        dialect: (if by_address { "haproxy-addr-port" } else { dialect }).to_owned(),
        servers: servers.collect(),
        notes,
    })
}
