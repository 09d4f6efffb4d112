//! The command line. The doc comments are its help and its man pages.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use ketama_warm::{MOST_COPIES, Part};

use crate::field::Field;

pub const QUIET_FOR: u64 = 60;
pub const TIMEOUT: u64 = 10;

const START: &str =
    "To change a memcached pool: ketama warm --from CLIENT old.list new.list -- ./deploy.sh";

const NOTES: &str = "\
A server file lists a pool, with an address and a weight on each line. A first line such as
\"#ketama dialect=twemproxy\" names its dialect, which is the client whose rule for placing keys
the file follows. A file named - is standard input.
KETAMA_QUIET=1 hides a file's warnings.

A LOG is a list of keys, key<TAB>count, the output of `uniq -c`, an access log of nginx, Apache,
HAProxy or CloudFront, delimited text with a column titled \"key\", or memcached's watch, metadump or mgdump.

The exit status is 0 for success, 1 for failure and 2 for bad usage. It is 3 if `check` found warnings,
`diff --exit-code` found a difference, `identify` has no answer, or `warm --status` is not ready.";

/// Change a pool of cache servers without a cold cache, and find the server of any key
///
/// To add or remove memcached servers, give warm the name of your client, its old and new lists
/// of servers, and your deploy command. Your clients stay as they are.
///
/// Example: ketama warm --from dalli old.list new.list -- ./deploy.sh
#[derive(Parser)]
#[command(name = "ketama", version, after_help = START)]
#[command(after_long_help = NOTES, propagate_version = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Change a live memcached pool's servers, and keep its items
    ///
    /// Example: ketama warm --from dalli old.list new.list -- ./deploy.sh
    ///
    /// It copies the keys that move, and runs the deploy command. While the clients switch, it repeats each
    /// write on the key's other server. Then it deletes the items that no client reads any more.
    /// It is safe to run again. It connects only to the addresses in the two files.
    Warm(Warm),
    /// Print the server of each key
    ///
    /// Example: ketama lookup pool.servers user:1 user:2
    Lookup(Lookup),
    /// Turn a client's list, or a proxy's configuration, into a server file
    ///
    /// Example: ketama import servers.list --from dalli -o pool.servers
    ///
    /// The file places every key as that program does. Besides lists, it reads nutcracker.yml, nginx.conf,
    /// haproxy.cfg and Redis's CLUSTER NODES. It contacts nothing, and prints no password.
    Import(Import),
    /// Report a server file's errors and warnings
    ///
    /// Example: ketama check pool.servers
    ///
    /// It exits with 0 if the file is clean, 3 if it loads with warnings, and 1 if it does not load.
    Check(Check),
    /// Show each server's share of the keys
    ///
    /// Example: ketama show pool.servers
    Show(Show),
    /// Tell how many keys a change of servers would move
    ///
    /// Example: ketama diff --from dalli old.list new.list
    Diff(Diff),
    /// Write a server file that gives every server exactly its share, and moves the fewest keys
    ///
    /// Example: ketama plan pool.servers --add '10.0.1.4:11211 300' -o next.servers
    ///
    /// It starts from where the keys are now. Every client of the pool must follow the new file through
    /// this library. A stock client cannot.
    Plan(Plan),
    /// Convert a libketama file to the `stable` dialect, with no key moved
    ///
    /// Example: ketama pin pool.servers -o stable.servers
    ///
    /// In a stable file, a change to one server moves only that server's keys. Every program that
    /// reads the file must use this library, and not the original libketama.
    Pin(Pin),
    /// Find a client's dialect from where it put some keys
    ///
    /// Example: ketama identify pool.servers seen.tsv
    Identify(Identify),
    /// Write the man pages and shell completions
    ///
    /// Example: ketama generate .
    Generate {
        /// An existing directory
        directory: PathBuf,
    },
}

#[derive(Args)]
pub struct Destination {
    /// Write the server file here instead of printing it. An old file is replaced in one step, so a failure leaves it as it was
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Let -o replace any file, even one that is not a server file or is a planned file
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Source {
    /// The client that uses the list, such as pymemcache (Django), dalli, memjs, php-memcached, php-session,
    /// symfony, pylibmc, mimir, twemproxy, nginx or haproxy. `man ketama-servers` lists them all
    #[arg(long, value_name = "CLIENT")]
    pub from: Option<String>,
    /// Which pool, upstream or backend, if there are several
    #[arg(long, value_name = "NAME")]
    pub pool: Option<String>,
}

#[derive(Args, Clone)]
pub struct Prefix {
    /// Take only the keys that start with this, and hash them without it, as a client does with its prefix. A file for sessions names its own
    #[arg(long, value_name = "PREFIX")]
    pub key_prefix: Option<OsString>,
}

#[derive(Args, Clone)]
#[command(mut_arg("key_prefix", |argument| argument.requires("input")))]
pub struct LogOptions {
    /// Take each whole line of the log for a key, exactly as it is
    #[arg(long, requires = "input", conflicts_with_all = ["key_field", "count_field"])]
    pub raw: bool,
    /// The column of the log that holds the key, by its number from 1 or its title; or a JSON field, with dots for nesting
    #[arg(long, value_name = "FIELD", requires = "input")]
    pub key_field: Option<Field>,
    /// The column or field that holds the number of requests
    #[arg(long, value_name = "FIELD", requires = "input")]
    pub count_field: Option<Field>,
    #[command(flatten)]
    pub prefix: Prefix,
}

#[derive(Args)]
pub struct Lookup {
    /// The server file
    pub file: PathBuf,
    /// With none, each line of standard input is a key
    #[arg(value_name = "KEY")]
    pub keys: Vec<OsString>,
    /// Print the first N distinct servers for each key
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
    pub replicas: u32,
    /// Skip this server, or all of this zone; may be repeated
    #[arg(long, value_name = "ADDRESS|ZONE")]
    pub down: Vec<OsString>,
    /// Keys are exactly the bytes up to each LF: no encoding or CR is recognised
    #[arg(long)]
    pub raw: bool,
    #[command(flatten)]
    pub prefix: Prefix,
    /// Print the answers as a JSON array
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Import {
    /// A file with the configuration or the list; - for standard input
    pub file: PathBuf,
    #[command(flatten)]
    pub source: Source,
    /// Mark an existing server file as one for PHP's sessions, which are stored under this prefix
    #[arg(long, value_name = "PREFIX", conflicts_with_all = ["from", "pool"])]
    pub sessions: Option<String>,
    #[command(flatten)]
    pub destination: Destination,
}

#[derive(Args)]
pub struct Check {
    /// The server files. The status is that of the worst
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    /// Fail unless this reader can use the file too; may be repeated
    #[arg(long, value_name = "READER")]
    pub require: Vec<Reader>,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Reader {
    /// The original libketama, which must place keys the same way
    Original,
    /// ketama_roll in C, whose addresses have 23 bytes at most
    #[value(name = "ketama.h")]
    KetamaH,
}

#[derive(Args)]
pub struct Show {
    /// The server file
    pub file: PathBuf,
    /// List the ring's points and their servers, as ketama_print_continuum does
    #[arg(long)]
    pub points: bool,
    /// Print only each server's address, weight, share and zone
    #[arg(long, conflicts_with_all = ["points", "svg", "json", "traffic", "replicas"])]
    pub brief: bool,
    /// Print a picture of how far each server is from its fair share
    #[arg(long, conflicts_with_all = ["points", "json"])]
    pub svg: bool,
    /// Show each server's share of the copies, for a store that keeps N of each key
    #[arg(long, value_name = "N", conflicts_with_all = ["points", "svg"], value_parser = clap::value_parser!(u32).range(1..))]
    pub replicas: Option<u32>,
    /// Add each server's share of the requests in a log, and the hottest keys
    #[arg(long, value_name = "LOG", group = "input", conflicts_with = "points")]
    pub traffic: Option<PathBuf>,
    #[command(flatten)]
    pub log: LogOptions,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(mut_arg("pool", |argument| argument.requires("from")))]
pub struct Diff {
    /// The server file in use
    pub old: PathBuf,
    /// The server file to change to
    pub new: PathBuf,
    #[command(flatten)]
    pub source: Source,
    /// Exit with 3 if the rings differ, that is, if their fingerprints do
    #[arg(long)]
    pub exit_code: bool,
    /// List the ranges of hash values that change server: first, last, from and to
    #[arg(long)]
    pub ranges: bool,
    /// Print a picture of who gives keys to whom
    #[arg(long, conflicts_with_all = ["ranges", "keys", "json"])]
    pub svg: bool,
    /// Add the copies that the change needs, for a store that keeps N of each key
    #[arg(long, value_name = "N", conflicts_with_all = ["keys", "svg"], value_parser = clap::value_parser!(u32).range(1..))]
    pub replicas: Option<u32>,
    /// Add the share of the requests in a log that would miss
    #[arg(long, value_name = "LOG", group = "input")]
    pub traffic: Option<PathBuf>,
    /// Print only key, from and to for each of these keys that moves
    #[arg(long, value_name = "FILE", group = "input", conflicts_with_all = ["ranges", "json"])]
    pub keys: Option<PathBuf>,
    #[command(flatten)]
    pub log: LogOptions,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(mut_arg("force", |argument| argument.help(
    "Write the file even if the plan drops most of the pool's servers, a step must copy more than --max-move, or -o names a file that is not a server file"
)))]
pub struct Plan {
    /// The server file in use
    pub current: PathBuf,
    /// A server file with the addresses and weights that you want; by default, CURRENT's own. A server that it leaves out, or gives weight 0, is emptied
    pub target: Option<PathBuf>,
    /// Add a server, given as a line of a server file, or change a known one's weight or zone; may be repeated
    #[arg(long, value_name = "LINE", conflicts_with = "target")]
    pub add: Vec<String>,
    /// Empty and remove the server with this address; may be repeated
    #[arg(long, value_name = "ADDRESS", conflicts_with = "target")]
    pub remove: Vec<String>,
    #[command(flatten)]
    pub destination: Destination,
    /// With -o: print the plan's figures as JSON
    #[arg(long, requires = "output")]
    pub json: bool,
    /// Move at most this share of the keys, and of a log's requests; with 0%, no key moves
    #[arg(long, value_name = "PERCENT", default_value = "100%", value_parser = percentage)]
    pub max_move: f64,
    /// Even out the first N replicas too, for a store that keeps N copies. The file remembers N until you give 1
    #[arg(long, value_name = "N", conflicts_with = "traffic", value_parser = clap::value_parser!(u32).range(1..=16))]
    pub replicas: Option<u32>,
    /// Even out the requests in a log instead of the keys
    #[arg(long, value_name = "LOG", group = "input")]
    pub traffic: Option<PathBuf>,
    #[command(flatten)]
    pub log: LogOptions,
}

const OTHER_WAYS: &str = "Without a deploy command";
const ENDING: &str = "Ending an unfinished change by hand";
const KEYS: &str = "Which keys";
const SERVERS: &str = "Reaching the servers";

#[derive(Clone, Copy, ValueEnum)]
pub enum Unexplained {
    /// They are leftovers. Delete those that NEW would read
    Delete,
    /// They are another application's. Delete only items that are known to be this one's
    Leave,
}

#[derive(Args)]
#[command(group = ArgGroup::new("mode").args(["command", "follow", "status", "finish", "abort"]))]
#[command(mut_arg("pool", |argument| argument.requires("from")))]
#[command(mut_arg("key_prefix", |argument| argument.help_heading(KEYS)))]
pub struct Warm {
    /// The server file that the clients use now; with --from, their list
    pub old: PathBuf,
    /// The file or list that they will use
    pub new: PathBuf,
    /// The command that switches the clients, and waits until all have. It is run with no shell
    #[arg(last = true, value_name = "DEPLOY", conflicts_with = "part")]
    pub command: Vec<OsString>,
    #[command(flatten)]
    pub source: Source,
    /// How long every client must have kept to one list before the other list's items are deleted
    #[arg(long, value_name = "SECONDS", default_value_t = QUIET_FOR, conflicts_with_all = ["finish", "abort", "status"], value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    pub quiet_for: u64,
    /// Check that the items are where OLD puts them, and count those that would move. Write and run nothing
    #[arg(long, conflicts_with_all = ["follow", "status"])]
    pub dry_run: bool,
    /// Print the summary as JSON; with a deploy command or --follow, one event a line
    #[arg(long)]
    pub json: bool,
    /// Copy the keys, print Ready, and keep the copies up to date while you switch the clients
    #[arg(long, help_heading = OTHER_WAYS)]
    pub follow: bool,
    /// Print the state of the change. Exit with 0 if clients may switch, and otherwise with 3
    #[arg(long, conflicts_with = "part", help_heading = OTHER_WAYS)]
    pub status: bool,
    /// Once every client uses NEW, delete the moved keys from their old servers
    #[arg(long, help_heading = ENDING)]
    pub finish: bool,
    /// If every client is to stay on OLD, delete the copies from the new servers
    #[arg(long, help_heading = ENDING)]
    pub abort: bool,
    /// Discard an unfinished change, and start again. Use this only if every client is still on OLD
    #[arg(long, conflicts_with = "status", help_heading = ENDING)]
    pub force: bool,
    /// Do part I of N, so that N processes together do the whole change
    #[arg(long, value_name = "I/N", help_heading = OTHER_WAYS)]
    pub part: Option<Part>,
    #[command(flatten)]
    pub prefix: Prefix,
    /// Never copy or delete a key that starts with this, such as another application's; may be repeated
    #[arg(long, value_name = "PREFIX", value_parser = clap::builder::NonEmptyStringValueParser::new(), help_heading = KEYS)]
    pub leave: Vec<String>,
    /// What to do with items that are not where OLD puts them. Without this, they stop the command
    #[arg(long, value_name = "ACTION", help_heading = KEYS)]
    pub unexplained: Option<Unexplained>,
    /// How many copies of each item the clients keep, if the files do not say
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MOST_COPIES as i64), help_heading = KEYS)]
    pub copies: Option<u8>,
    /// Go on without this dead server, or this whole zone; may be repeated
    #[arg(long, value_name = "ADDRESS|ZONE", help_heading = SERVERS)]
    pub down: Vec<String>,
    /// Work on at most N items a second, over all servers
    #[arg(long, value_name = "N", help_heading = SERVERS)]
    pub rate: Option<NonZeroU32>,
    /// Give up on a server that is silent for this long
    #[arg(long, value_name = "SECONDS", default_value_t = TIMEOUT, value_parser = clap::value_parser!(u64).range(1..=86400), help_heading = SERVERS)]
    pub timeout: u64,
    /// Connect to HOST:PORT in place of ADDRESS; may be repeated
    #[arg(long, help_heading = SERVERS, value_name = "ADDRESS=HOST:PORT")]
    pub connect_to: Vec<String>,
    /// Use TLS, and verify each server's certificate
    #[arg(long, help_heading = SERVERS)]
    pub tls: bool,
    /// Trust the certificates in this PEM file, and not the system's
    #[arg(long, help_heading = SERVERS, value_name = "FILE", requires = "tls")]
    pub tls_ca: Option<PathBuf>,
    /// Show the servers this certificate
    #[arg(long, help_heading = SERVERS, value_name = "FILE", requires_all = ["tls", "tls_key"])]
    pub tls_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, help_heading = SERVERS, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// The name that every server's certificate must have, in place of its host
    #[arg(long, help_heading = SERVERS, value_name = "NAME", requires = "tls")]
    pub tls_name: Option<String>,
    /// Log in with the first user:password in this file, as memcached's -Y takes it
    #[arg(long, help_heading = SERVERS, value_name = "FILE")]
    pub auth_file: Option<PathBuf>,
}

/// The sign is required, since 0.5 alone could be half of the keys or half a percent.
fn percentage(text: &str) -> Result<f64, &'static str> {
    let number = text
        .strip_suffix('%')
        .or((text == "0").then_some(text))
        .and_then(|number| number.parse().ok());
    let number: Option<f64> = number.filter(|number| (0.0..=100.0).contains(number));
    number.map(|number| number / 100.0).ok_or("write a percentage from 0% to 100%, such as 5%")
}

#[derive(Args)]
pub struct Pin {
    /// The server file
    pub file: PathBuf,
    #[command(flatten)]
    pub destination: Destination,
}

#[derive(Args)]
pub struct Identify {
    /// The client's servers and weights, in its order
    pub file: PathBuf,
    /// Lines of a key, a tab and the address where the client put it; - for standard input
    pub samples: PathBuf,
    #[command(flatten)]
    pub prefix: Prefix,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
}
