//! Reads assignments as systemd reads an `EnvironmentFile`, and also takes a byte-order mark, `export` and a
//! comment after a value. The crates for `.env` files follow the shell instead, and would expand `$NAME`.

use crate::text::escape;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Debug)]
pub struct Variable {
    pub name: String,
    pub value: Vec<u8>,
    pub line: usize,
}

/// Something that systemd lets pass, but that hardly does what its author meant.
#[derive(Debug)]
pub struct Doubt {
    pub line: usize,
    pub cause: String,
}

pub fn parse(text: &[u8]) -> (Vec<Variable>, Vec<Doubt>) {
    let text = with_plain_line_ends(text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text));
    let mut parser = Parser { rest: &text, line: 1, doubts: Vec::new() };
    let mut variables = Vec::new();
    while !parser.rest.is_empty() {
        variables.extend(parser.statement());
        parser.take();
    }
    (variables, parser.doubts)
}

fn with_plain_line_ends(text: &[u8]) -> Vec<u8> {
    let kept = text.iter().enumerate().filter(|&(at, _)| !text[at..].starts_with(b"\r\n"));
    kept.map(|(_, &byte)| if byte == b'\r' { b'\n' } else { byte }).collect()
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

/// The name in what stands before an `=`, if it is one.
fn name_in(text: &[u8]) -> Option<String> {
    let words: Vec<_> = str::from_utf8(text).ok()?.split_ascii_whitespace().collect();
    let ([name] | ["export", name]) = words[..] else { return None };
    let is_valid = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    (is_valid && !name.starts_with(|first: char| first.is_ascii_digit())).then(|| name.to_owned())
}

struct Parser<'a> {
    rest: &'a [u8],
    line: usize,
    doubts: Vec<Doubt>,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Option<u8> {
        self.rest.first().copied()
    }

    fn take(&mut self) -> Option<u8> {
        let byte = *self.rest.split_off_first()?;
        self.line += usize::from(byte == b'\n');
        Some(byte)
    }

    /// Stops at the end of the line in any case.
    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let len = self.rest.iter().take_while(|&&byte| byte != b'\n' && wanted(byte)).count();
        let (taken, rest) = self.rest.split_at(len);
        self.rest = rest;
        taken
    }

    fn doubt(&mut self, line: usize, cause: impl Into<String>) {
        self.doubts.push(Doubt { line, cause: cause.into() });
    }

    /// Reads up to the line end that closes a comment or an assignment.
    fn statement(&mut self) -> Option<Variable> {
        self.take_while(is_blank);
        if matches!(self.peek()?, b'#' | b';' | b'\n') {
            self.comment();
            return None;
        }
        let (line, before) = (self.line, self.take_while(|byte| byte != b'='));
        let shown = escape(before.trim_ascii());
        if self.peek() != Some(b'=') {
            self.doubt(line, format!("\"{shown}\" sets nothing; write NAME=\"value\", or put # in front of a comment"));
            return None;
        }
        self.take();
        let value = self.value();
        let Some(name) = name_in(before) else {
            self.doubt(
                line,
                format!("\"{shown}\" is not the name of a variable; use only ASCII letters, digits and _"),
            );
            return None;
        };
        Some(Variable { name, value, line })
    }

    /// Before systemd 254, a backslash carried a comment on to the next line.
    fn comment(&mut self) {
        let ends_in_backslash = self.take_while(|_| true).ends_with(b"\\");
        let next = self.rest.split(|&byte| byte == b'\n').nth(1).unwrap_or_default().trim_ascii();
        if ends_in_backslash && !matches!(next.first(), None | Some(b'#' | b';')) {
            self.doubt(self.line, "the comment ends in a backslash, but the next line counts; remove the backslash");
        }
    }

    /// Any number of quoted pieces, and then at most one without quotes.
    fn value(&mut self) -> Vec<u8> {
        let (mut value, mut follows_quote) = (Vec::new(), false);
        loop {
            let follows_blank = !self.take_while(is_blank).is_empty();
            match self.peek() {
                Some(quote @ (b'"' | b'\'')) => value.extend(self.quoted(quote)),
                Some(b'#') if follows_blank && (follows_quote || self.is_at_lone_hash()) => self.comment(),
                _ => return [value, self.unquoted()].concat(),
            }
            follows_quote = true;
        }
    }

    fn quoted(&mut self, quote: u8) -> Vec<u8> {
        let (line, mut value) = (self.line, Vec::new());
        self.take();
        while let Some(byte) = self.take() {
            match byte {
                _ if byte == quote => return value,
                b'\\' if quote == b'"' => match self.take() {
                    None | Some(b'\n') => {}
                    Some(special @ (b'"' | b'\\' | b'`' | b'$')) => value.push(special),
                    Some(other) => value.extend([b'\\', other]),
                },
                _ => value.push(byte),
            }
        }
        self.doubt(line, format!("a quote is not closed; end the value with {}", char::from(quote)));
        value
    }

    /// Quotes in the middle stay in the value, and no comment begins between them.
    fn unquoted(&mut self) -> Vec<u8> {
        let (mut value, mut quote) = (Vec::new(), None);
        loop {
            let blanks = self.take_while(is_blank);
            if !blanks.is_empty() && quote.is_none() && self.is_at_lone_hash() {
                self.comment();
            }
            let Some(byte) = self.peek().filter(|&byte| byte != b'\n') else { return value };
            self.take();
            value.extend(blanks);
            match byte {
                b'\\' => value.extend(self.take().filter(|&byte| byte != b'\n')),
                _ => value.push(byte),
            }
            if quote == Some(byte) {
                quote = None;
            } else if quote.is_none() && matches!(byte, b'"' | b'\'') {
                quote = Some(byte);
            }
        }
    }

    /// A `#` that is not the start of a word, as it is in `SUBJECT=pool #1`.
    fn is_at_lone_hash(&self) -> bool {
        matches!(self.rest, [b'#'] | [b'#', b' ' | b'\t' | b'\n', ..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assignments(text: &str) -> String {
        let (variables, doubts) = parse(text.as_bytes());
        assert!(doubts.is_empty(), "{text}: {doubts:?}");
        let shown = variables.iter().map(|each| format!("{}={}", each.name, String::from_utf8_lossy(&each.value)));
        shown.collect::<Vec<_>>().join("|")
    }

    #[test]
    fn values_are_what_systemd_makes_of_them() {
        for (text, expected) in [
            ("# a\n ; b\n\n A = one two  \nB=", "A=one two|B="),
            (r#"A="a \"b\" \$c \d \\""#, r#"A=a "b" $c \d \"#),
            (r#"A='a \ "b' "c"d 'e'"#, r#"A=a \ "bcd 'e'"#),
            ("A=a \\\n b\\ \nB=\"c\\\nd\ne\"", "A=a  b |B=cd\ne"),
            ("A=pool #1\nB=#2\nC=-x 'a # b'\nD=\"a # b\"", "A=pool #1|B=#2|C=-x 'a # b'|D=a # b"),
        ] {
            assert_eq!(assignments(text), expected);
        }
    }

    #[test]
    fn files_from_other_editors_and_from_shell_scripts_are_understood() {
        assert_eq!(assignments("\u{feff}A=\"a \\\r\nb\"\r\nB=c\rC=d\r\n"), "A=a b|B=c|C=d");
        assert_eq!(assignments("export\tA=\"a\" #it's one\nexport=b # two\nC= # none"), "A=a|export=b|C=");
    }

    #[test]
    fn what_is_unclear_is_named_with_its_line() {
        for (text, line, cause) in [
            ("A=\"a\nb\"\r\n/srv/d5\n", 3, "\"/srv/d5\" sets nothing"),
            ("\nset A=a", 2, "\"set A\" is not the name"),
            ("=a", 1, "is not the name"),
            ("A=a\nB='b\nC=c\n", 2, "not closed"),
            ("# a \\\nA=a", 1, "backslash"),
        ] {
            let (_, doubts) = parse(text.as_bytes());
            assert!(matches!(&doubts[..], [only] if only.line == line && only.cause.contains(cause)), "{doubts:?}");
        }
    }

    #[test]
    fn no_text_makes_it_panic_or_loop() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: Vec<u8> = (0..12).map(|_| *random.choice(b"A= \n\r\\\"'#\xff").unwrap()).collect();
            assert!(parse(&text).0.iter().all(|variable| variable.value.len() < text.len()));
        }
    }
}
