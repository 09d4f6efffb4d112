//! The man pages. Their examples and the page on the server file are taken from the manual, where
//! the tests run them.

mod markdown;

use std::io;

use clap::{Arg, Command};
use clap_mangen::Man;
use clap_mangen::roff::{Inline, Roff, bold, italic, roman};

pub const FILE_PAGE: &str = "ketama-servers";

const SOURCE: &str = concat!("ketama ", env!("CARGO_PKG_VERSION"));
const GUIDE: &str = include_str!("../../../docs/changing-a-pool.md");
const SERVER_FILE: &str = include_str!("../../../docs/server-file.md");
const COMMANDS: &str = include_str!("../../../docs/command.md");
const WARMING: &str = include_str!("../../../docs/warm.md");
const DIALECTS: &str = include_str!("../../../docs/dialects.md");
/// In the order in which they are searched for examples.
const PAGES: [&str; 5] = [
    include_str!("../../../docs/importing.md"),
    COMMANDS,
    include_str!("../../../docs/plans.md"),
    GUIDE,
    SERVER_FILE,
];
const MOST_EXAMPLES: usize = 3;

pub fn name_of(command: &Command) -> &str {
    command.get_display_name().unwrap_or(command.get_name())
}

pub fn of_command(command: &Command, ketama: &Command) -> io::Result<Vec<u8>> {
    let (man, mut page) = (Man::new(command.clone()).source(SOURCE), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    synopsis(command).to_writer(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    let mut rest = Roff::new();
    if command.get_name() == "warm" {
        markdown::render(
            &mut rest,
            &sections(
                WARMING,
                &["What is guaranteed", "Recovery", "Reasons", "Exceptions to the guarantees"],
            ),
        );
    }
    add_json_fields(&mut rest, command.get_name());
    if let Some(notes) = ketama.get_after_long_help() {
        rest.control("SH", ["NOTES"]);
        markdown::render(&mut rest, &notes.to_string());
    }
    add_examples(&mut rest, command);
    add_see_also(&mut rest, name_of(command), ketama);
    rest.to_writer(&mut page)?;
    Ok(page)
}

pub fn of_server_file(ketama: &Command) -> String {
    let mut page = Roff::new();
    page.control("TH", [FILE_PAGE, "5", " ", SOURCE]).control("SH", ["NAME"]);
    page.text([roman(format!("{FILE_PAGE} - the list of a pool's servers, and its dialects"))]);
    markdown::render(&mut page, SERVER_FILE);
    markdown::render(&mut page, DIALECTS);
    add_see_also(&mut page, FILE_PAGE, ketama);
    page.render()
}

/// clap_mangen's own leaves out the options' values.
fn synopsis(command: &Command) -> Roff {
    let mut line = vec![bold(command.get_bin_name().unwrap_or(command.get_name()))];
    let is_shown = |argument: &&Arg| {
        !argument.is_hide_set() && !["help", "version"].contains(&argument.get_id().as_str())
    };
    let options = command.get_arguments().filter(|argument| !argument.is_positional());
    line.extend(options.chain(command.get_positionals()).filter(is_shown).flat_map(usage));
    if command.has_subcommands() {
        line.extend([
            roman(" "),
            italic("COMMAND"),
            roman(" ["),
            italic("ARGUMENT"),
            roman("]..."),
        ]);
    }
    let mut section = Roff::new();
    section.control("SH", ["SYNOPSIS"]).control("nh", []).control("ad", ["l"]).text(line);
    section
}

fn usage(argument: &Arg) -> Vec<Inline> {
    let option = argument.get_long().map(|name| bold(format!("--{name}")));
    let names = argument.get_value_names().filter(|_| argument.get_action().takes_values());
    let value = names.and_then(<[_]>::first).map(|name| italic(name.as_str()));
    let blank = (option.is_some() && value.is_some()).then(|| roman(" "));
    let (open, close) = if argument.is_required_set() { (" ", "") } else { (" [", "]") };
    let repeats = matches!(argument.get_action(), clap::ArgAction::Append).then(|| roman("..."));
    [Some(roman(open)), option, blank, value, Some(roman(close)), repeats]
        .into_iter()
        .flatten()
        .collect()
}

/// Each of a page's sections that has one of these titles, as a page of its own.
fn sections(page: &str, titles: &[&str]) -> String {
    let all = page.split("\n##").map(|section| section.trim_start_matches(['#', ' ']));
    let chosen =
        all.filter(|section| section.lines().next().is_some_and(|title| titles.contains(&title)));
    chosen.flat_map(|section| ["\n# ", section]).collect()
}

fn add_json_fields(page: &mut Roff, command: &str) {
    let section =
        COMMANDS.split("\n## ").find(|section| section.split(' ').next() == Some(command));
    let mut paragraphs = section.into_iter().flat_map(|section| section.split("\n\n"));
    if let Some(table) = paragraphs.find(|paragraph| paragraph.starts_with("| JSON field")) {
        page.control("SH", ["JSON OUTPUT"]);
        page.text([roman("Shares are fractions of 1. Later releases may add fields.")]);
        markdown::render(page, table);
    }
}

fn add_examples(page: &mut Roff, command: &Command) {
    let (pages, call) = match command.has_subcommands() {
        true => (&[GUIDE][..], "ketama ".to_owned()),
        false => (&PAGES[..], format!("ketama {} ", command.get_name())),
    };
    let runs_it = |transcript: &&str| {
        transcript.lines().any(|line| line.starts_with("$ ") && line.contains(&call))
    };
    let transcripts = pages.iter().flat_map(|page| markdown::transcripts(page)).filter(runs_it);
    page.control("SH", ["EXAMPLES"]);
    page.text([
        roman("Where it is not made here, pool.servers is the first example in "),
        bold(FILE_PAGE),
        roman("(5)."),
    ]);
    for transcript in transcripts.take(MOST_EXAMPLES) {
        markdown::add_code(page, transcript);
    }
}

fn add_see_also(page: &mut Roff, own_name: &str, ketama: &Command) {
    let commands = [ketama].into_iter().chain(ketama.get_subcommands());
    let pages = commands.map(|command| (name_of(command), 1)).chain([(FILE_PAGE, 5)]);
    let others = pages.filter(|&(name, _)| name != own_name);
    let line =
        others.flat_map(|(name, section)| [roman(", "), bold(name), roman(format!("({section})"))]);
    page.control("SH", ["SEE ALSO"]).text(line.skip(1).collect::<Vec<_>>());
}
