//! The daemon's options, which come as flags or in a `-o` list.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Command, FromArgMatches, ValueHint};

use super::exit::{Failure, Result};
use crate::memory;
use crate::mount::MountOptions;
use crate::text::{escape, size};

const LONGEST_TIME: Duration = Duration::from_secs(365 * 24 * 3600);
const SHORTEST_DEADLINE: Duration = Duration::from_millis(100);
const READAHEADS: RangeInclusive<u32> = 4 << 10..=64 << 20;

/// Well within the 90 seconds that systemd gives a mount.
pub const WAIT_AT_BOOT: Duration = Duration::from_secs(30);

/// Options that mount(8) acts on itself.
const IGNORED: [&str; 12] =
    ["auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment", "silent", "loud"];

#[derive(Clone, Debug, Default, PartialEq, Args)]
#[command(next_help_heading = "Daemon options")]
pub struct Tuning {
    /// A directory to rebuild onto when a disk is lost; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub spare: Vec<OsString>,
    /// A shell command to run on every change of health, and on mounting degraded
    ///
    /// The details are in PBFS_EVENT, PBFS_SUMMARY, PBFS_HEALTH and other variables; see pbfs(8).
    /// `pbfs test-event` tries it.
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub on_event: Option<OsString>,
    /// Append the log to this file rather than sending it to syslog; RUST_LOG sets the level
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub log_file: Option<PathBuf>,
    /// Wait this long for disks that are not there yet, then mount without them
    /// [default: 0s, and 30s with --boot or under mount(8)]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub wait: Option<Duration>,
    /// Fail a disk that takes this long over one request [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = parse_deadline)]
    pub deadline: Option<Duration>,
    /// Give a lost disk this long to come back before a spare or free space takes its place [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub grace: Option<Duration>,
    /// Limit repairs and other moves of data to so many bytes a second, such as 100M
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub repair_rate: Option<u64>,
    /// Limit scrubs to so many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub scrub_rate: Option<u64>,
    /// The memory for all buffers and caches, from 128M on. Less of it means shorter shards
    /// [default: an eighth of the machine's, half of the cgroup's limit, and at most 1.5G]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<usize>,
    /// How far the kernel reads ahead, and around a page that is touched through mmap [default: 256K]
    ///
    /// pbfs fetches much further ahead of a program that has proved to read in order. 0 turns off both.
    /// Only root can raise it above 128K.
    #[arg(long, value_name = "SIZE", value_parser = parse_readahead)]
    pub readahead: Option<u32>,
    /// Take writes although disks are missing or the metadata at hand may be out of date
    ///
    /// This gives up whatever only the missing disks hold. Use it only if they are gone for good.
    #[arg(long)]
    pub force: bool,
}

impl Tuning {
    /// With what it leaves open taken from `other`.
    pub fn or(self, other: Self) -> Self {
        let other_spares = other.spare.into_iter().filter(|spare| !self.spare.contains(spare)).collect();
        Self {
            spare: [self.spare, other_spares].concat(),
            on_event: self.on_event.or(other.on_event),
            log_file: self.log_file.or(other.log_file),
            wait: self.wait.or(other.wait),
            deadline: self.deadline.or(other.deadline),
            grace: self.grace.or(other.grace),
            repair_rate: self.repair_rate.or(other.repair_rate),
            scrub_rate: self.scrub_rate.or(other.scrub_rate),
            memory: self.memory.or(other.memory),
            readahead: self.readahead.or(other.readahead),
            force: self.force || other.force,
        }
    }
}

/// What the `-o` lists say.
#[derive(Debug, Default)]
pub struct Listed {
    pub kernel: MountOptions,
    pub nonempty: bool,
    pub tuning: Tuning,
}

impl Listed {
    /// Later options override earlier ones. `sloppy` skips those that are unknown.
    pub fn parse(lists: &[OsString], sloppy: bool) -> Result<Self> {
        Self::default().overlay(lists, sloppy)
    }

    /// With further lists, which override what it says.
    pub fn overlay(mut self, lists: &[OsString], sloppy: bool) -> Result<Self> {
        let tuning = Tuning::augment_args(Command::new("pbfs").no_binary_name(true).args_override_self(true));
        let mut flags = Vec::new();
        for option in lists.iter().map(|list| split(list.as_bytes())).collect::<Result<Vec<_>>>()?.concat() {
            let (name, value) = option.split_at(option.iter().position(|&byte| byte == b'=').unwrap_or(option.len()));
            let name = escape(name);
            let long = name.replace('_', "-");
            if tuning.get_arguments().any(|arg| arg.get_long() == Some(&long)) {
                flags.push(OsString::from_vec([b"--", long.as_bytes(), value].concat()));
            } else if name == "remount" {
                return Err(Failure::Usage("pbfs cannot remount; unmount, and mount with the new options".into()));
            } else if !(value.is_empty() && self.switch(&name) || is_ignored(&name) || sloppy) {
                let option = escape(&option);
                return Err(Failure::Usage(format!("unknown mount option \"{option}\"; `pbfs help mount` lists them")));
            }
        }
        let parsed = tuning.try_get_matches_from(flags).and_then(|matches| Tuning::from_arg_matches(&matches));
        let refuse = |error| Failure::Usage(format!("in the mount options: {}", reason(&error).replace("'--", "'")));
        Ok(self.with_flags(parsed.map_err(refuse)?))
    }

    /// With flags, which override what it says.
    pub fn with_flags(self, flags: Tuning) -> Self {
        Self { tuning: flags.or(self.tuning), ..self }
    }

    /// Whether `name` is an option without a value.
    fn switch(&mut self, name: &str) -> bool {
        self.nonempty |= name == "nonempty";
        name == "nonempty" || self.kernel.set(name).is_ok()
    }
}

/// What is wrong, without the usage that follows it.
pub fn reason(error: &clap::Error) -> String {
    error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").into()
}

fn is_ignored(name: &str) -> bool {
    IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-")
}

/// Splits at commas outside double quotes, and drops the quotes.
fn split(list: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut options, mut option, mut quoted) = (Vec::new(), Vec::new(), false);
    for &byte in list {
        match byte {
            b'"' => quoted = !quoted,
            b',' if !quoted => options.push(std::mem::take(&mut option)),
            byte => option.push(byte),
        }
    }
    if quoted {
        return Err(Failure::Usage(format!("a quote is not closed in the mount options {}", escape(list))));
    }
    options.push(option);
    options.retain(|option| !option.is_empty());
    Ok(options)
}

/// Seconds, or a time with units such as `2m30s`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds.or_else(|| humantime::parse_duration(text).ok());
    time.filter(|&time| time <= LONGEST_TIME)
        .ok_or_else(|| "give a time of up to a year, such as 30, 500ms or 2m".into())
}

fn parse_deadline(text: &str) -> Result<Duration, String> {
    let time = parse_duration(text)?;
    if time < SHORTEST_DEADLINE { Err("no disk answers that fast; give 100ms or more".into()) } else { Ok(time) }
}

fn parse_memory(text: &str) -> Result<usize, String> {
    let bytes = usize::try_from(parse_size(text)?).ok().filter(|&bytes| bytes >= memory::LEAST);
    bytes.ok_or_else(|| {
        format!("pbfs needs {} or more; give a size with its unit, such as 256M", size(memory::LEAST as u64))
    })
}

fn parse_readahead(text: &str) -> Result<u32, String> {
    let bytes = u32::try_from(parse_size(text)?).ok().filter(|bytes| *bytes == 0 || READAHEADS.contains(bytes));
    bytes.ok_or_else(|| "give 0, or a size from 4K to 64M".into())
}

/// Bytes. `M` and `MiB` are binary, as in `du`; `MB` is decimal, as on the box of a disk.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let config = parse_size::Config::new();
    let config = if text.ends_with(['B', 'b']) { config } else { config.with_binary() };
    config.parse_size(text).map_err(|_| "give a number of bytes, such as 65536, 100M or 20TB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Listed> {
        Listed::parse(&[list.into()], false)
    }

    #[test]
    fn a_line_from_fstab_is_understood() {
        let listed = parse(
            "defaults,rw,ro,noatime,nofail,_netdev,x-systemd.after=a.mount,allow_other,,wait=5,wait=2m,\
             spare=/a,spare=/b,scrub_rate=1M,on-event=\"mail a,b\"",
        )
        .unwrap();
        assert!(
            listed.kernel.read_only && listed.kernel.allow_other && listed.kernel.flags.contains(&"noatime".into())
        );
        let expected = Tuning {
            spare: vec!["/a".into(), "/b".into()],
            on_event: Some("mail a,b".into()),
            wait: Some(Duration::from_secs(120)),
            scrub_rate: Some(1 << 20),
            ..Tuning::default()
        };
        assert_eq!(listed.tuning, expected);
    }

    #[test]
    fn bad_options_are_named() {
        for (list, named) in [
            ("rw,alow_other", "alow_other"),
            ("ro=1", "ro=1"),
            ("wait=soon", "soon"),
            ("wait=1e300", "1e300"),
            ("deadline=0", "100ms"),
            ("grace", "grace"),
            ("memory=256", "128"),
            ("readahead=512", "4K"),
            ("readahead=1T", "64M"),
            ("on-event=\"a", "quote"),
            ("remount,ro", "remount"),
        ] {
            let message = parse(list).unwrap_err().to_string();
            assert!(message.contains(named), "{list}: {message}");
        }
        assert!(Listed::parse(&["unheard-of".into()], true).is_ok());
    }

    #[test]
    fn sizes_are_binary_unless_they_end_in_a_plain_b() {
        let sizes = ["0", "64k", "1.5M", "2MiB", "20TB"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [0, 65536, 3 << 19, 2 << 20, 20_000_000_000_000]);
        assert!(parse_size("-1").is_err() && parse_size("99999E").is_err());
    }
}
