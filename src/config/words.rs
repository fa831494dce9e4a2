//! Splits a value into words, as systemd does with `$NAME` in a command line.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

pub struct Words {
    pub words: Vec<OsString>,
    /// systemd lets the end of the value close a quote.
    pub has_open_quote: bool,
}

/// Unlike in a shell, a backslash also works between single quotes. Unlike in systemd, a `#` in front of a word
/// begins a comment.
pub fn split(value: &[u8]) -> Words {
    let mut words = Vec::new();
    let (mut word, mut quote) = (None::<Vec<u8>>, None);
    let mut bytes = value.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte, quote) {
            (b'\\', _) => word.get_or_insert_default().extend(bytes.next()),
            (_, Some(open)) if byte == open => quote = None,
            (b'"' | b'\'', None) => {
                quote = Some(byte);
                word.get_or_insert_default();
            }
            (b'#', None) if word.is_none() => _ = bytes.find(|&byte| byte == b'\n'),
            (b' ' | b'\t' | b'\n', None) => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    Words { words: words.into_iter().map(OsString::from_vec).collect(), has_open_quote: quote.is_some() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_backslashes_keep_words_together() {
        for (value, words) in [
            (" a\tb\n c ", &["a", "b", "c"][..]),
            (r#"--on-event 'mail -s "a b"' x="c d"e"#, &["--on-event", r#"mail -s "a b""#, "x=c de"]),
            (r"a\ b 'c\'d' '' $E", &["a b", "c'd", "", "$E"]),
            ("a#1 '#2' # it's three\nb", &["a#1", "#2", "b"]),
            ("", &[]),
        ] {
            let split = split(value.as_bytes());
            assert_eq!(split.words, words, "{value}");
            assert!(!split.has_open_quote, "{value}");
        }
        assert!(split(b"a 'b c").has_open_quote);
    }
}
