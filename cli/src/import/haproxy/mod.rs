//! HAProxy's backends.

mod arrival;
mod hashing;
mod server;
mod syntax;

use std::collections::{HashMap, HashSet};

use ketama::Server;

use super::endpoint::Endpoint;
use super::pool::{Fault, Pool, Pools};
use hashing::{Balance, HashType};
use server::Member;
use syntax::{Line, ON_THE_ENVIRONMENT, VARIABLE};

const SECTIONS: &str = "global defaults frontend backend listen userlist peers resolvers mailers cache program \
    ring http-errors fcgi-app log-forward log-profile crt-store traces acme";
/// What a proxy takes from its `defaults`, and may change.
#[derive(Clone, Default)]
struct Settings {
    /// For each setting met, why it cannot be followed, if so. A later line replaces an earlier.
    verdicts: HashMap<&'static str, Option<Fault>>,
    default_server: Member,
    uses_all_backups: bool,
    /// With its line.
    balance: Option<(usize, Balance)>,
    hash_type: HashType,
    is_http: Option<bool>,
    bounds_loads: bool,
    spills_when_full: bool,
}

struct Backend<'a> {
    head: &'a Line,
    settings: Settings,
    members: Vec<Member>,
}

pub fn read(text: &str, dialect: &str) -> Result<Pools, Fault> {
    let lines = syntax::parse(text)?;
    let opens_section = |line: &Line| SECTIONS.split(' ').any(|section| section == line.words[0]);
    // A backend that is cut out of its file may have had its mode from the rest.
    let is_whole = lines.iter().any(|line| opens_section(line) && line.words[0] != "backend");
    let (mut backends, mut named, mut latest) = (Vec::new(), HashMap::new(), Settings::default());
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
            settings.is_http = settings.is_http.or(is_whole.then_some(false));
            backends.push(Backend { head, settings, members });
        }
    }
    pass_on_maintenance(&mut backends);
    let sections: Vec<&[Line]> = lines.chunk_by(|_, next| !opens_section(next)).collect();
    let with_notes = |backend: &Backend<'_>| {
        let mut pool = pool(backend, dialect)?;
        let is_on_the_way = |section: &&&[Line]| {
            section[0].number == backend.head.number
                || section[0].words[0] == "defaults"
                || arrival::leads_to(section, &backend.head.words[1])
        };
        let way: Vec<&Line> = sections.iter().filter(is_on_the_way).copied().flatten().collect();
        if let Some((_, balance)) = &backend.settings.balance {
            pool.notes.extend(arrival::notes(&balance.subject, &way));
        }
        Ok(pool)
    };
    Ok(backends
        .iter()
        .map(|backend| (backend.head.words[1].clone(), with_notes(backend)))
        .collect())
}

/// A server that tracks a disabled one, however many steps away, is disabled too. `tracks` is left
/// only where it names a server that is not here.
fn pass_on_maintenance(backends: &mut [Backend<'_>]) {
    let full_name = |head: &Line, name: &str| {
        if name.contains('/') { name.to_owned() } else { format!("{}/{name}", head.words[1]) }
    };
    let (mut known, mut trackers, mut disabled) =
        (HashSet::new(), HashMap::<_, Vec<_>>::new(), Vec::new());
    for Backend { head, members, .. } in &*backends {
        for member in members {
            let name = full_name(head, &member.name);
            member.tracks.iter().for_each(|tracked| {
                trackers.entry(full_name(head, tracked)).or_default().push(name.clone())
            });
            if member.is_disabled {
                disabled.push(name.clone());
            }
            known.insert(name);
        }
    }
    let mut by_tracking = HashSet::new();
    while let Some(name) = disabled.pop() {
        let reached = trackers.remove(&name).unwrap_or_default();
        by_tracking.extend(reached.clone());
        disabled.extend(reached);
    }
    for Backend { head, members, .. } in backends {
        for member in members {
            member.is_disabled |= by_tracking.contains(&full_name(head, &member.name));
            member.tracks.take_if(|tracked| known.contains(&full_name(head, tracked)));
        }
    }
}

impl Settings {
    /// Returns the server, if the line is one.
    fn take(&mut self, line: &Line) -> Option<Member> {
        let words: Vec<&str> = line.words.iter().map(String::as_str).collect();
        let (mut member, mut why) = (None, None);
        let setting = match words[..] {
            [first, ..] if first.contains(VARIABLE) => {
                (member, why) = (Some(Member::default()), Some(ON_THE_ENVIRONMENT));
                "a line that starts with a variable"
            }
            ["mode" | "balance" | "hash-type" | "option", ..]
                if words
                    .iter()
                    .take(if words[0] == "hash-type" { 4 } else { 2 })
                    .any(|word| word.starts_with(VARIABLE)) =>
            {
                why = Some(ON_THE_ENVIRONMENT);
                ["mode", "balance", "hash-type"]
                    .into_iter()
                    .find(|&name| name == words[0])
                    .unwrap_or("option")
            }
            ["mode", mode] => {
                self.is_http = Some(mode == "http");
                "mode"
            }
            ["server", name, address, ref keywords @ ..] => {
                let inherited = Member { name: name.to_owned(), ..self.default_server.clone() };
                member = Some(inherited.with(keywords, line).at(address, line));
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
                why = Balance::parse(how)
                    .map(|balance| self.balance = Some((line.number, balance)))
                    .err();
                "balance"
            }
            ["hash-type", ref how @ ..] => {
                why = HashType::parse(how).map(|hash_type| self.hash_type = hash_type).err();
                "hash-type"
            }
            ["hash-balance-factor", factor] => {
                self.bounds_loads = factor != "0";
                return None;
            }
            ["hash-preserve-affinity", how] => {
                self.spills_when_full = how != "always";
                return None;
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

fn pool(Backend { head, settings, members }: &Backend<'_>, dialect: &str) -> Result<Pool, Fault> {
    let faults = settings.verdicts.values().chain(members.iter().map(|member| &member.fault));
    if let Some(first) = faults.flatten().min_by_key(|fault| fault.line) {
        return Err(first.clone());
    }
    let Some((balance_line, balance)) = &settings.balance else {
        return Err(Fault::cannot_follow(
            head.number,
            "balance",
            "this backend has none, so no key has one place",
        ));
    };
    if balance.needs_http && settings.is_http == Some(false) {
        return Err(Fault::cannot_follow(
            *balance_line,
            "balance",
            "it needs `mode http`; in TCP mode, the default, HAProxy serves this backend round-robin",
        ));
    }
    let is_consistent = settings.hash_type.is_consistent;
    let by_address = is_consistent && members[0].is_keyed_by_address;
    if is_consistent && members.iter().any(|member| member.is_keyed_by_address != by_address) {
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
        member.id.filter(|_| is_consistent && !by_address).into_iter().fold(server, Server::with_id)
    });
    let servers: Vec<Server> = servers.collect();
    let name = match (is_consistent, by_address) {
        (false, _) => "haproxy-map",
        (true, true) => "haproxy-addr-port",
        (true, false) => dialect,
    };
    let buckets = (!is_consistent)
        .then(|| map_length(members, &servers))
        .flatten()
        .map(|length| format!(" buckets={length}"));
    let dialect =
        format!("{name} {}{}", settings.hash_type.options(balance), buckets.unwrap_or_default());
    let lacks_port = |member: &Member| {
        Endpoint::parse(&member.address).is_some_and(|endpoint| endpoint.lacks_port())
    };
    let notes = [
        (
            name == "haproxy",
            "This depends on HAProxy's version. Some from 3.0 on, such as Debian 13's 3.0.11, need --from haproxy-3.0.",
        ),
        (
            members.iter().any(lacks_port),
            "A server with no port is reached on the one that the client asked for.",
        ),
        (
            balance.needs_http && settings.is_http.is_none(),
            "This holds in `mode http`. In TCP mode HAProxy serves this backend round-robin.",
        ),
        (
            settings.bounds_loads && is_consistent,
            "With hash-balance-factor, HAProxy sends a key elsewhere while its server is busy. This is where keys go otherwise.",
        ),
        (
            settings.spills_when_full,
            "With hash-preserve-affinity, HAProxy sends a key elsewhere while its server is full. This is where keys go otherwise.",
        ),
        (
            members.iter().any(|member| member.tracks.is_some()),
            "A server tracks one that is not in this file, and is taken to be enabled.",
        ),
    ];
    let notes =
        notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)).chain(balance.note);
    Ok(Pool {
        dialect,
        servers,
        notes: notes.map(String::from).collect(),
        is_memcached: false,
        sessions: None,
    })
}

/// The map's length, where the servers that do not serve change it: their weights, too, decide the
/// common factor that is divided out.
fn map_length(members: &[Member], servers: &[Server]) -> Option<u64> {
    let common_factor = |weights: Vec<u64>| {
        (1..=256).rfind(|factor| weights.iter().all(|weight| weight % factor == 0))
    };
    let of_all = common_factor(members.iter().map(|member| member.weight.unwrap_or(1)).collect())?;
    let total: u64 = servers.iter().map(Server::weight).sum();
    (total > 0 && common_factor(servers.iter().map(Server::weight).collect())? != of_all)
        .then_some(total / of_all)
}
