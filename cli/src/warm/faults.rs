//! Why a server cannot be used, as a stable identifier and in words.

use ketama_warm::Fault;

use crate::io::output::{printable, quoted};

/// The text continues a sentence that starts with the server's address.
pub fn of_fault(fault: &Fault, timeout: u64) -> (&'static str, String) {
    match fault {
        Fault::Unreachable(error) => ("server_dead", format!("cannot be reached: {}", printable(error))),
        Fault::Closed => ("server_dead", "closed the connection".into()),
        Fault::Silent => ("server_silent", format!("did not answer within {timeout} s; --timeout gives it longer")),
        Fault::LogSilent => ("server_silent", format!("answers, but its log has been silent for {timeout} s")),
        Fault::TooOld([major, minor, patch]) => ("server_too_old", format!(
            "is memcached {major}.{minor}.{patch}, and warm needs 1.6.13 or later to delete safely. \
             Upgrade it, or stop it and leave its items behind with --down")),
        Fault::NoCas => ("no_cas", "runs with -C, and warm needs CAS values to write safely. Start it without".into()),
        Fault::NoListing => ("no_listing",
            "refuses to list its items. It runs with -X or no_lru_crawler, or it is a service that has \
             no lru_crawler, such as ElastiCache. Unless you can change that, deploy without warming, \
             which makes the moved keys misses".into()),
        Fault::ConnectionLimit => ("connection_limit",
            "is at its limit of connections, and warm needs three more. Close some, or raise its -c".into()),
        Fault::NeedsPassword => ("needs_password",
            "wants a password. Run the same command with --auth-file FILE, where FILE holds user:password".into()),
        Fault::WrongPassword => ("wrong_password", "refused the user and password in --auth-file".into()),
        Fault::NeedsSasl => ("needs_sasl",
            "wants SASL (-S), and so speaks only the binary protocol, in which no items can be listed. \
             Deploy without warming, which makes the moved keys misses".into()),
        Fault::NeedsTls => ("needs_tls", "speaks TLS, and --tls was not given".into()),
        Fault::Tls(error) => ("tls_failed", format!("could not be reached by TLS: {}", printable(error))),
        Fault::Proxy => ("proxy",
            "is a proxy, and not memcached itself. Give warm the proxy's old and new configuration, \
             which name the servers behind it".into()),
        Fault::Redis => ("not_memcached",
            "is Redis, and warm moves only memcached's items. `ketama diff --keys` lists the keys to \
             move by other means".into()),
        Fault::Unexpected(answer) => ("unexpected_answer", format!(
            "answered {}, which no memcached from 1.6.13 on would", quoted(answer.as_bytes()))),
    }
}
