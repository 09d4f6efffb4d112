//! `ketama generate`: the man pages and the shell completions.

use std::fs;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::args::Arguments;
use crate::io::output::{Outcome, Status};
use crate::man;

pub fn run(directory: &Path) -> Outcome {
    let mut ketama = Arguments::command().disable_help_subcommand(true);
    ketama.build();
    for command in ketama.get_subcommands().chain([&ketama]) {
        let name = format!("{}.1", man::name_of(command));
        fs::write(directory.join(name), man::of_command(command, &ketama)?)?;
    }
    fs::write(directory.join(format!("{}.5", man::FILE_PAGE)), man::of_server_file(&ketama))?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut Arguments::command(), "ketama", directory)?;
    }
    Ok(Status::Success)
}
