//! Undoes what editors and web pages do to TOML, and explains what is no TOML.

use toml::de::DeTable;

use super::{Fault, NOT_UTF8, excerpt, is_invisible};

const DOS_END_OF_FILE: char = '\x1a';

pub fn with_plain_line_ends(text: &str) -> String {
    let lines = text.trim_end_matches(DOS_END_OF_FILE).split('\n');
    let lines: Vec<&str> = lines.map(|line| line.trim_end_matches('\r')).collect();
    lines.join("\n").replace('\r', "\n")
}

fn straight(character: char) -> char {
    match character {
        '“' | '”' | '„' => '"',
        '‘' | '’' | '‚' => '\'',
        other => other,
    }
}

/// Straightens quotes, spaces and hyphens. What stands between quotes is left as it is.
pub fn with_plain_punctuation(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    // The quote that is open, or the sign of a comment.
    let mut opener: Option<char> = None;
    let mut is_escaped = false;
    for character in text.chars() {
        let mut kept = character;
        match opener {
            _ if character == '\n' => opener = None,
            Some('#') => {}
            Some(quote) => {
                let is_curly = quote != straight(quote);
                let closes =
                    character == quote || is_curly && straight(character) == straight(quote);
                if closes && !is_escaped {
                    (kept, opener) = (straight(quote), None);
                }
            }
            None if is_invisible(character) => continue,
            None if character.is_whitespace() => kept = ' ',
            None if matches!(character, '\u{2010}'..='\u{2013}') => kept = '-',
            None => {
                kept = straight(character);
                opener = matches!(kept, '"' | '\'' | '#').then_some(character);
            }
        }
        is_escaped = !is_escaped && character == '\\' && opener.map(straight) == Some('"');
        plain.push(kept);
    }
    plain
}

pub fn explain(text: &str, error: &toml::de::Error) -> Fault {
    let offset = text.floor_char_boundary(error.span().map_or(0, |span| span.start));
    let start = text[..offset].rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..].lines().next().unwrap_or_default().trim();
    let cause = error.message().trim_end();
    let message = if cause.contains("duplicate") {
        format!("`{}` is given twice; keep one, or begin each disk with [[disk]]", excerpt(line))
    } else {
        advice(line).unwrap_or_else(|| {
            format!("{cause}, at `{}`; docs/configuration.md has a sample", excerpt(line))
        })
    };
    Fault(offset, message)
}

fn advice(line: &str) -> Option<String> {
    let parses = |line: &str| DeTable::parse(line).is_ok();
    let code = line.split(" #").next()?.trim_end();
    if code.contains(char::REPLACEMENT_CHARACTER) {
        return Some(NOT_UTF8.to_owned());
    } else if line.starts_with(';') || line.starts_with("//") {
        return Some("a comment begins with #; write that instead".to_owned());
    } else if line.starts_with("```") {
        return Some("this is Markdown; drop each line that begins with ```".to_owned());
    } else if parses(line) || !code.starts_with(|it: char| it.is_alphabetic() || it == '-') {
        return None;
    }
    let (key, rest) = code.split_at(code.find(['=', ':', ' ', '\t']).unwrap_or(code.len()));
    let (key, rest) = (key.trim_start_matches('-'), rest.trim_start());
    let has_equals = rest.starts_with('=');
    if !has_equals && !super::keys::is_key(key) {
        return Some(format!("`{}` is no key = value; begin a comment with #", excerpt(line)));
    }
    let whole = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim();
    let value = whole.split(';').next()?.trim_end_matches([',', ' ']);
    let (cause, value) = match value.to_lowercase().as_str() {
        "" if has_equals => return Some(format!("{key} has no value; give one, or drop the line")),
        "" | "true" | "yes" if super::keys::is_switch(key) => ("this is no TOML", "true".into()),
        "false" | "no" if super::keys::is_switch(key) => ("this is no TOML", "false".into()),
        "" => return None,
        _ if parses(&format!("k = {value}")) => ("this is no TOML", value.to_owned()),
        _ if value.starts_with('"') && value.contains('\\') => {
            ("a backslash needs single quotes", value.replace('"', "'"))
        }
        _ if value.contains(['"', '\'', '[', '{']) => return None,
        _ => ("the value needs quotes", format!("\"{value}\"")),
    };
    let mended = format!("{key} = {value}");
    parses(&mended).then(|| format!("{cause}; write {}", excerpt(&mended)))
}
