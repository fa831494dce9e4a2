//! The file that says how the pool at one mount point is mounted.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::variables::{self, Doubt, Variable};
use super::{unit_name, words};
use crate::error::{Error, Result};
use crate::text::{escape, show};

const DISKS: &str = "DISKS";
const OPTIONS: &str = "OPTIONS";
const SUFFIX: &str = ".conf";
const TYPOGRAPHIC_QUOTES: [char; 6] = ['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}', '\u{201e}', '\u{ab}'];

fn directory() -> PathBuf {
    std::env::var_os("PBFS_CONFIG_DIR").filter(|name| !name.is_empty()).map_or("/etc/pbfs".into(), PathBuf::from)
}

pub fn path_for(mount_point: &Path) -> PathBuf {
    directory().join(unit_name::escape(mount_point) + SUFFIX)
}

/// Unlike [`show`], it does not double the backslashes that these names are full of.
pub fn show_file(path: &Path) -> String {
    show(path).replace(r"\\", r"\")
}

/// The mount points that have a file.
pub fn mount_points() -> Result<Vec<PathBuf>> {
    let mount_point = |name: OsString| unit_name::unescape(name.to_str()?.strip_suffix(SUFFIX)?);
    match directory().read_dir() {
        Ok(entries) => Ok(entries.flatten().filter_map(|entry| mount_point(entry.file_name())).collect()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(Error::from(error).context(format!("cannot list {}", show(&directory())))),
    }
}

/// The words of `DISKS` or `OPTIONS`.
pub struct Setting {
    pub words: Vec<OsString>,
    /// The file and the line, for messages.
    pub place: String,
}

pub struct File {
    pub disks: Setting,
    pub options: Setting,
    /// Every variable, these two included, in the order of the file.
    pub environment: Vec<(String, OsString)>,
    /// What systemd would let pass, but hardly does what its author meant. Each names its place.
    pub doubts: Vec<String>,
}

impl File {
    /// `None` if the mount point has no file.
    pub fn read(mount_point: &Path) -> Result<Option<Self>> {
        let path = path_for(mount_point);
        match std::fs::read(&path) {
            Ok(text) => Self::parse(&path, &text).map(Some),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => Ok(None),
            Err(error) => Err(Error::from(error).context(format!("cannot read {}", show_file(&path)))),
        }
    }

    fn parse(path: &Path, text: &[u8]) -> Result<Self> {
        let place = |line: usize| format!("{}, line {line}", show_file(path));
        if let Some(at) = text.iter().position(|&byte| byte == 0) {
            let line = text[..at].split(|&byte| byte == b'\n').count();
            return Err(Error::refused("it has a zero byte, as UTF-16 does; save it as UTF-8").context(place(line)));
        }
        let (variables, mut doubts) = variables::parse(text);
        doubts.extend(variables.iter().filter_map(misspelt));
        let mut setting = |name| match variables.iter().rfind(|variable| variable.name == name) {
            Some(variable) => Setting { words: split(variable, &mut doubts), place: place(variable.line) },
            None => Setting { words: Vec::new(), place: show_file(path) },
        };
        let (disks, options) = (setting(DISKS), setting(OPTIONS));
        doubts.sort_by_key(|doubt| doubt.line);
        let doubts = doubts.iter().map(|doubt| format!("{}: {}", place(doubt.line), doubt.cause)).collect();
        let environment = variables.into_iter().map(|each| (each.name, OsStr::from_bytes(&each.value).into()));
        Ok(Self { disks, options, environment: environment.collect(), doubts })
    }
}

fn misspelt(Variable { name, line, .. }: &Variable) -> Option<Doubt> {
    let resembles = |known: &&str| [known, known.trim_end_matches('S')].contains(&&*name.to_ascii_uppercase());
    let meant = [DISKS, OPTIONS].into_iter().find(resembles).filter(|meant| meant != name)?;
    Some(Doubt { line: *line, cause: format!("pbfs does not read {name}; write {meant}") })
}

fn split(Variable { name, value, line }: &Variable, doubts: &mut Vec<Doubt>) -> Vec<OsString> {
    let words::Words { words, has_open_quote } = words::split(value);
    let mut doubt = |cause| doubts.push(Doubt { line: *line, cause });
    if has_open_quote {
        doubt(format!("a quote inside {name} is not closed; close it, or put \\\\ in front of it"));
    }
    for word in words.iter().map(|word| escape(word.as_bytes())) {
        if word.starts_with(TYPOGRAPHIC_QUOTES) {
            doubt(format!("{word} begins with a typographic quote; use \" or '"));
        } else if word.starts_with(&format!("{DISKS}=")) || word.starts_with(&format!("{OPTIONS}=")) {
            doubt(format!("{name} runs on into {word}; close its quote, and give each variable its own line"));
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<File> {
        File::parse(Path::new("a.conf"), text.as_bytes())
    }

    #[test]
    fn the_example_is_clear_and_the_last_assignment_counts() {
        let example = include_str!("../../packaging/example.conf");
        let file = parse(&format!("DISKS=/old\n{example}RUST_LOG=debug\n")).unwrap();
        assert_eq!(file.disks.words, ["/srv/d1..d12"]);
        assert_eq!(file.options.words, ["-o", "allow_other"]);
        assert_eq!(file.environment.last(), Some(&("RUST_LOG".into(), "debug".into())));
        assert_eq!(file.doubts, [""; 0]);
    }

    #[test]
    fn likely_mistakes_are_named_with_their_place() {
        for (text, said) in [
            ("DISKS=/a\noptions=-f", "a.conf, line 2: pbfs does not read options; write OPTIONS"),
            ("DISK=/a", "line 1: pbfs does not read DISK; write DISKS"),
            ("DISKS=\u{201c}/a\u{201d}", "typographic"),
            ("DISKS=\"/Ann's\"", "inside DISKS is not closed"),
            ("DISKS=\"/a\nOPTIONS=\"-f\n", "line 1: DISKS runs on into OPTIONS="),
        ] {
            let doubts = parse(text).unwrap().doubts;
            assert!(doubts.iter().any(|doubt| doubt.contains(said)), "{text}: {doubts:?}");
        }
        assert!(parse("D\0I\0").is_err_and(|error| error.to_string().contains("line 1: it has a zero byte")));
    }
}
