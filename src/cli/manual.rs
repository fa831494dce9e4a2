//! Generates the pages in man/ from the definitions of the commands, and checks that they are current.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_mangen::Man;

use super::args::Cli;

const DATE: &str = "2026-12-21";

/// The sections of pbfs(8) that are about no single command.
const OVERVIEW: &str = include_str!("manual.roff");

const EXIT_STATUS: &str = ".SH EXIT STATUS
.TP
0
Success.
.TP
1
Failure; standard error says why.
.TP
2
Wrong usage.
";

const UNHEALTHY: &str = ".TP\n3\nThe pool is not healthy (status, repair and scrub).\n";

/// The usage lines of the help. The synopsis of `clap_mangen` leaves out the values of options.
fn synopsis(command: &Command) -> String {
    let usage = command.clone().render_usage().to_string().replace("Usage:", "");
    let word = |word: &str| {
        let is_literal = word.starts_with(|first: char| first == '-' || first.is_lowercase());
        format!("\\f{}{}\\fR", if is_literal { 'B' } else { 'I' }, word.replace(['<', '>'], "").replace('-', "\\-"))
    };
    let lines: Vec<_> =
        usage.lines().map(|line| line.split_whitespace().map(word).collect::<Vec<_>>().join(" ")).collect();
    format!(".SH SYNOPSIS\n{}\n", lines.join("\n.br\n"))
}

fn page(command: &Command, name: &str, see_also: &[&str]) -> String {
    let examples = command.get_after_long_help().unwrap_or_else(|| panic!("{name} has no examples")).to_string();
    let man = Man::new(command.clone()).title(name.to_uppercase()).section("8").date(DATE).source("pbfs");
    let man = man.manual("System Administration");
    let mut roff = Vec::new();
    man.render_title(&mut roff).unwrap();
    man.render_name_section(&mut roff).unwrap();
    roff.extend(synopsis(command).bytes());
    man.render_description_section(&mut roff).unwrap();
    man.render_options_section(&mut roff).unwrap();
    // mandoc warns of the breaks that come before a list of values.
    let mut roff = String::from_utf8(roff).unwrap().replace(".br\n\n.br\n", "\n");

    if command.has_subcommands() {
        roff += ".SH COMMANDS\n";
        for command in command.get_subcommands() {
            roff += &format!(".TP\n.BR pbfs\\-{} (8)\n{}\n", command.get_name(), command.get_about().unwrap());
        }
        roff += OVERVIEW;
    }
    roff += ".SH EXAMPLES\n.nf\n";
    roff.extend(examples.lines().skip(1).map(|line| line.trim().replace('-', "\\-") + "\n"));
    roff += ".fi\n";
    roff += EXIT_STATUS;
    if ["pbfs", "pbfs-status", "pbfs-repair", "pbfs-scrub"].contains(&name) {
        roff += UNHEALTHY;
    }
    roff += &format!(".SH SEE ALSO\n.BR {} (8)\n", see_also.join(" (8),\n.BR "));

    // Each part defines the same string for apostrophes; once is enough.
    let mut defined = BTreeSet::new();
    let lines = roff.lines().filter(|line| !line.contains(".ds Aq") || defined.insert(*line));
    lines.map(|line| line.trim_end().to_owned() + "\n").collect()
}

fn pages() -> BTreeMap<String, String> {
    let mut top = Cli::command().disable_help_subcommand(true);
    top.build();
    let mut pages = BTreeMap::from([("pbfs.8".into(), page(&top, "pbfs", &["mount", "mount.fuse3"]))]);
    for command in top.get_subcommands() {
        let name = format!("pbfs-{}", command.get_name());
        pages.insert(format!("{name}.8"), page(command, &name, &["pbfs"]));
    }
    pages
}

#[test]
fn the_manual_is_current() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("man");
    if std::env::var_os("PBFS_WRITE_MANUAL").is_some() {
        pages().iter().for_each(|(name, text)| std::fs::write(dir.join(name), text).unwrap());
    }
    let read = |entry: std::fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), std::fs::read_to_string(entry.path()).unwrap())
    };
    let (stored, pages): (BTreeMap<_, _>, _) = (dir.read_dir().unwrap().flatten().map(read).collect(), pages());
    for name in stored.keys().chain(pages.keys()) {
        assert!(
            stored.get(name) == pages.get(name),
            "man/{name} is stale; run PBFS_WRITE_MANUAL=1 cargo test --lib manual"
        );
    }
}

#[test]
fn the_examples_parse() {
    let top = Cli::command();
    for help in top.get_subcommands().chain([&top]).filter_map(Command::get_after_long_help) {
        for example in help.to_string().lines().skip(1) {
            let words = example.split_whitespace().take_while(|&word| word != "|" && word != ">");
            Cli::command().try_get_matches_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
        }
    }
}
