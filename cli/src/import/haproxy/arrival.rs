//! What happens to a request on its way to a backend, where that changes the key that HAProxy hashes.

use super::hashing::Subject;
use super::syntax::Line;

const TARGET_RULES: &str =
    "set-path set-pathq set-query set-uri replace-path replace-pathq replace-uri normalize-uri";
const HEADER_RULES: &str = "set-header add-header del-header replace-header replace-value";

const HTTP_2: &str = "A listener takes HTTP/2. HAProxy hashes such a request with its scheme and host, so look it up as a whole URL, such as https://host/path. `path-only` would leave them out, but moves those requests.";
const DUAL_STACK: &str = "A listener takes IPv4 clients on an IPv6 socket. HAProxy hashes such a client as ::ffff:a.b.c.d, so look it up in that form.";

/// `lines` are those of the backend, and of each section that sends it requests.
pub fn notes(subject: &Subject, lines: &[&Line]) -> Vec<String> {
    let mut notes = Vec::new();
    for line in lines {
        if let Some(rule) = rewrite_in(line, subject) {
            notes.push(format!(
                "`{rule}` on line {} changes the key before HAProxy hashes it. Look up the changed key, and not the one that the client sent.",
                line.number
            ));
        }
    }
    let mut listeners = lines.iter().filter(|line| line.words[0] == "bind");
    match subject {
        Subject::WholeTarget if listeners.any(|line| takes_http_2(line)) => {
            notes.push(HTTP_2.into())
        }
        Subject::Source if listeners.any(|line| is_dual_stack(line)) => {
            notes.push(DUAL_STACK.into())
        }
        _ => {}
    }
    notes
}

/// Whether a section may send requests to that backend.
pub fn leads_to(section: &[Line], backend: &str) -> bool {
    section.iter().any(|line| match &line.words[..] {
        [keyword, name, ..] if keyword == "default_backend" || keyword == "use_backend" => {
            name == backend || name.contains('%')
        }
        _ => false,
    })
}

fn rewrite_in(line: &Line, subject: &Subject) -> Option<&'static str> {
    let words: Vec<&str> = line.words.iter().map(String::as_str).collect();
    let (rules, action) = match (subject, &words[..]) {
        (Subject::WholeTarget | Subject::PartOfTarget, ["http-request", action, ..]) => {
            (TARGET_RULES, action)
        }
        (Subject::Header(name), ["http-request", action, header, ..])
            if header.eq_ignore_ascii_case(name) =>
        {
            (HEADER_RULES, action)
        }
        (Subject::Source, ["http-request", action, ..] | ["tcp-request", _, action, ..]) => {
            ("set-src", action)
        }
        _ => return None,
    };
    rules.split(' ').find(|rule| rule == action)
}

fn takes_http_2(bind: &Line) -> bool {
    let value_of = |option: &str| bind.words.iter().skip_while(|word| *word != option).nth(1);
    let has = |option: &str| bind.words.iter().any(|word| word == option);
    match value_of("proto").or(value_of("alpn")).or(value_of("npn")) {
        Some(protocols) => protocols.split(',').any(|name| name == "h2" || name == "h3"),
        // From 2.8 on, TLS offers it by default.
        None => has("ssl") && !has("no-alpn"),
    }
}

fn is_dual_stack(bind: &Line) -> bool {
    let is_for_both = |address: &str| {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let host = host.trim_start_matches("ipv6@").trim_matches(['[', ']']);
        host == "::" || host.starts_with("::ffff:") || address.starts_with("ipv6@:")
    };
    let mut addresses = bind.words.get(1).into_iter().flat_map(|list| list.split(','));
    addresses.any(is_for_both) && !bind.words.iter().any(|word| word == "v6only")
}
