//! Reads a list of disks as it was meant, also if it comes from a file or no shell has expanded it.
//!
//! Whatever exists is taken as it is written. Anything else that looks like a slip is refused, since it would
//! otherwise be made and become a disk.

use super::{glob, range};
use crate::text::escape;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const NO_BREAK_SPACE: &[u8] = b"\xc2\xa0";
/// Each makes one more level of recursion.
const MOST_BRACES: usize = 16;

type Paths = Result<Vec<Vec<u8>>, String>;

pub struct ListReader<'a> {
    /// It is asked only about words that could be read in two ways: a disk may hang.
    pub exists: &'a dyn Fn(&[u8]) -> bool,
    pub home: Option<&'a [u8]>,
}

impl ListReader<'_> {
    pub fn read(&self, words: &[&[u8]]) -> Paths {
        let mut paths = Vec::new();
        for (index, &word) in words.iter().enumerate() {
            // A shell splits `d1, d2` after the comma, and keeps the carriage return of an empty line.
            let is_blank_line = !word.is_empty() && trim(word).is_empty();
            let before_comma =
                trim(word).strip_suffix(b",").filter(|_| index + 1 < words.len() && !(self.exists)(word));
            if !is_blank_line {
                paths.extend(self.expand(before_comma.unwrap_or(word))?);
            }
        }
        if paths.is_empty() && !words.is_empty() {
            return Err("the list of disks is empty; check the file or the variable that it comes from".into());
        }
        Ok(paths)
    }

    fn expand(&self, word: &[u8]) -> Paths {
        if word.is_empty() {
            return Err("one of the disks is an empty word; check for a stray comma or an unset variable".into());
        }
        if is_plain(word) || (self.exists)(word) {
            return Ok(vec![word.to_vec()]);
        }
        if trim(word) != word {
            return self.expand(trim(word));
        }
        let items = self.items_of(word)?;
        if items != [word] {
            return self.expand_all(items);
        }
        if let Some(alternatives) = without_first_braces(word)? {
            return self.expand_all(alternatives);
        }
        if let Some(rest) = word.strip_prefix(b"~") {
            return self.expand_in_home(word, rest);
        }
        refuse_stray_characters(word)?;
        if range::may_be_one(word) {
            let paths = range::expand(word)?;
            return if glob::has_wildcard(word) { self.expand_all(paths) } else { Ok(paths) };
        }
        let matches = if glob::has_wildcard(word) { glob::expand(word) } else { Vec::new() };
        if matches.is_empty() && word.contains(&b'*') {
            return Err(format!("nothing matches {}; check the path, or give a range such as d1..d12", escape(word)));
        }
        // Brackets can also be part of the name of a disk that is gone.
        Ok(if matches.is_empty() { vec![word.to_vec()] } else { matches })
    }

    fn expand_all(&self, words: Vec<impl AsRef<[u8]>>) -> Paths {
        let mut paths = Vec::new();
        for word in &words {
            paths.extend(self.expand(word.as_ref())?);
            if paths.len() as u64 > 2 * range::LONGEST {
                return Err(format!("{} is part of a list of thousands of disks; check it", escape(word.as_ref())));
            }
        }
        Ok(paths)
    }

    /// Splits into lines, or else at commas outside braces, or else at spaces that are clearly no part of a name.
    fn items_of<'a>(&self, word: &'a [u8]) -> Result<Vec<&'a [u8]>, String> {
        if word.contains(&b'\n') || word.contains(&b'\r') {
            let lines = word.split(|byte| b"\r\n".contains(byte)).map(trim);
            let lines = lines.filter(|line| !line.is_empty() && !line.starts_with(b"#"));
            return Ok(lines.map(|line| line.strip_suffix(b",").unwrap_or(line)).collect());
        }
        let items = split_outside_braces(word)?;
        if items.len() > 1 {
            return Ok(items);
        }
        let pieces: Vec<_> = word.split(u8::is_ascii_whitespace).filter(|piece| !piece.is_empty()).collect();
        let is_a_path = |piece: &&[u8]| piece.starts_with(b"/") || piece.starts_with(b"~/") || (self.exists)(piece);
        Ok(if pieces.iter().all(is_a_path) { pieces } else { items })
    }

    fn expand_in_home(&self, word: &[u8], rest: &[u8]) -> Paths {
        let home = self.home.filter(|_| rest.is_empty() || rest.starts_with(b"/"));
        let home =
            home.ok_or_else(|| format!("no shell has expanded the ~ in {}; give the whole path", escape(word)))?;
        self.expand(&[home, rest].concat())
    }
}

fn is_plain(word: &[u8]) -> bool {
    let is_special = |byte: &u8| byte.is_ascii_control() || b" ,{}$\"'".contains(byte);
    let is_expanded = word.starts_with(b"~") || range::may_be_one(word) || glob::has_wildcard(word);
    !is_expanded && !word.iter().any(is_special) && trim(word) == word && !is_utf16(word)
}

fn is_utf16(word: &[u8]) -> bool {
    word.starts_with(b"\xff\xfe") || word.starts_with(b"\xfe\xff")
}

fn trim(mut word: &[u8]) -> &[u8] {
    loop {
        let shorter = word.strip_prefix(BYTE_ORDER_MARK).or(word.strip_prefix(NO_BREAK_SPACE)).unwrap_or(word);
        let shorter = shorter.strip_suffix(NO_BREAK_SPACE).unwrap_or(shorter).trim_ascii();
        if shorter == word {
            return word;
        }
        word = shorter;
    }
}

fn refuse_stray_characters(word: &[u8]) -> Result<(), String> {
    let (cause, next_step) = if is_utf16(word) {
        ("comes from a file in UTF-16", "save the list as UTF-8")
    } else if word.starts_with(b"$") || word.windows(2).any(|pair| pair == b"/$") {
        ("has a variable that no shell has expanded", "give the whole path")
    } else if word.starts_with(b"\"") || word.starts_with(b"'") {
        ("is in quotes that no shell has removed", "leave them out")
    } else {
        return Ok(());
    };
    Err(format!("{} does not exist, and {cause}; {next_step}", escape(word)))
}

fn split_outside_braces(word: &[u8]) -> Result<Vec<&[u8]>, String> {
    let unpaired =
        || format!("the braces in {} do not pair up; write them as in d{{1,2,3}}, without spaces", escape(word));
    let (mut items, mut start, mut depth, mut pairs) = (Vec::new(), 0, 0_usize, 0);
    for (at, byte) in word.iter().enumerate() {
        match byte {
            b'{' => (depth, pairs) = (depth + 1, pairs + 1),
            b'}' => depth = depth.checked_sub(1).ok_or_else(unpaired)?,
            b',' if depth == 0 => {
                items.push(&word[start..at]);
                (start, pairs) = (at + 1, 0);
            }
            _ => {}
        }
        if pairs > MOST_BRACES {
            return Err(format!("{} has too many braces; list the disks one by one", escape(word)));
        }
    }
    items.push(&word[start..]);
    if depth == 0 { Ok(items) } else { Err(unpaired()) }
}

/// The words that the first list or range in braces stands for. As in a shell, other braces are part of the name.
fn without_first_braces(word: &[u8]) -> Result<Option<Vec<Vec<u8>>>, String> {
    for close in (0..word.len()).filter(|&at| word[at] == b'}') {
        let Some(open) = word[..close].iter().rposition(|&byte| byte == b'{') else { continue };
        let (before, inside, after) = (&word[..open], &word[open + 1..close], &word[close + 1..]);
        if inside.contains(&b'}') {
            return Err(format!("{} has braces inside braces; list the disks with commas instead", escape(word)));
        }
        let alternatives = if inside.contains(&b',') {
            inside.split(|&byte| byte == b',').map(|item| trim(item).to_vec()).collect()
        } else if range::may_be_one(inside) {
            range::expand(inside)?
        } else {
            continue;
        };
        return Ok(Some(alternatives.iter().map(|middle| [before, middle, after].concat()).collect()));
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(words: &[&str]) -> Result<String, String> {
        let exists =
            |path: &[u8]| ["a,b", "v1..2", "x", "y", "odd \r", "{a}"].iter().any(|name| name.as_bytes() == path);
        let words: Vec<_> = words.iter().map(|word| word.as_bytes()).collect();
        let paths = ListReader { exists: &exists, home: Some(b"/home/me") }.read(&words)?;
        Ok(String::from_utf8(paths.join(&b'|')).unwrap())
    }

    fn expanded(word: &str) -> Result<String, String> {
        read(&[word])
    }

    #[test]
    fn every_form_of_range_expands() {
        for (word, paths) in [
            ("d9..d11", "d9|d10|d11"),
            ("/srv/disk09..disk11", "/srv/disk09|/srv/disk10|/srv/disk11"),
            ("/srv/d1..2", "/srv/d1|/srv/d2"),
            ("/srv/d1../srv/d2", "/srv/d1|/srv/d2"),
            ("../d1..../d2", "../d1|../d2"),
            ("../bay 2/d0..d1/", "../bay 2/d0/|../bay 2/d1/"),
            ("/mnt/d1..2/pbfs", "/mnt/d1/pbfs|/mnt/d2/pbfs"),
            ("/mnt/d1/p7../mnt/d2/p7", "/mnt/d1/p7|/mnt/d2/p7"),
            ("d1/..d2/", "d1/|d2/"),
            ("d{1..2}", "d1|d2"),
            ("1..2", "1|2"),
            ("d3..d3", "d3"),
            ("x,d1..d2,v1..2", "x|d1|d2|v1..2"),
            ("../d1", "../d1"),
            ("d1/../d2", "d1/../d2"),
            ("a,b", "a,b"),
        ] {
            assert_eq!(expanded(word).as_deref(), Ok(paths), "{word}");
        }
    }

    #[test]
    fn a_mistyped_range_is_never_taken_for_a_path() {
        let words = ["d1...d12", "d1..e12", "d12..d1", "d..d12", "d1..", "..d12", "d1..d012", "d1..d12x", "d1..d99999"];
        for word in words.into_iter().chain(["d1..d99999999999999999999999", "da..dl", "d1..d4..d8", "nothing*"]) {
            assert!(expanded(word).is_err_and(|message| message.contains(word)), "{word}: {:?}", expanded(word));
        }
        assert!(expanded("d1,,d2").is_err());
    }

    #[test]
    fn lists_mean_what_they_plainly_say() {
        for (words, paths) in [
            (&["d1\r", "d2\r", "\r", "d3..d4\r"][..], "d1|d2|d3|d4"),
            (&["\u{feff}d1", "d2"], "d1|d2"),
            (&["\u{feff}d1,\r\nd2\r\n\r\n"], "d1|d2"),
            (&["d1, d2 ,\u{a0}d3"], "d1|d2|d3"),
            (&["d1,", "d2,\r", "d3"], "d1|d2|d3"),
            (&["/d1 /d2\t/d3..4"], "/d1|/d2|/d3|/d4"),
            (&["x y"], "x|y"),
            (&["d1\n# the spare\nd2"], "d1|d2"),
            (&["C [4TB]/pbfs", "x{1}/d1..2"], "C [4TB]/pbfs|x{1}/d1|x{1}/d2"),
            (&["my disk, Bob's"], "my disk|Bob's"),
            (&["d1,~/d2..3,~"], "d1|/home/me/d2|/home/me/d3|/home/me"),
            (&["d{1, 2},/{a,b}/{08..09}/p"], "d1|d2|/a/08/p|/a/09/p|/b/08/p|/b/09/p"),
            (&["odd \r", "{a}"], "odd \r|{a}"),
        ] {
            assert_eq!(read(words).as_deref(), Ok(paths), "{words:?}");
        }
    }

    #[test]
    fn what_is_unclear_is_refused_by_its_cause() {
        for (word, cause) in [
            ("~bob/d1", "the ~"),
            ("$DISKS", "variable"),
            ("\"/d1\"", "quotes"),
            ("d{1,2", "do not pair up"),
            ("d1}", "do not pair up"),
            ("d{1,{2}}", "inside braces"),
            ("d{1..999}{1..999}", "thousands"),
            (&"{1..1}".repeat(10_000), "too many braces"),
            ("d1,", "stray comma"),
            (" \r", "is empty"),
        ] {
            assert!(expanded(word).is_err_and(|message| message.contains(cause)), "{word}: {:?}", expanded(word));
        }
    }
}
