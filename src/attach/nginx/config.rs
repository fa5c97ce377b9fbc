//! nginx's configuration, or the output of `nginx -T`, as a tree of directives, with includes in their places.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::Chars;

use anyhow::{Context, Result, ensure};

const FILE_MARK: &str = "# configuration file ";
/// The deepest nesting of blocks and includes together.
const MAX_NESTING: usize = 64;
/// The most files that one configuration may include.
const MAX_FILES: usize = 4096;
/// The largest configuration file accepted.
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug)]
pub struct Directive {
    pub name: String,
    pub args: Vec<String>,
    pub block: Vec<Directive>,
    /// File and line.
    pub place: String,
}

impl Directive {
    pub fn first(&self) -> &str {
        self.args.first().map_or("", String::as_str)
    }

    /// The value of the argument `name=value`.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.args
            .iter()
            .find_map(|arg| arg.strip_prefix(name)?.strip_prefix('='))
    }
}

/// Quotes `text` as one argument.
pub fn quote(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n")
    )
}

/// The text of a file or a pipe.
pub fn read_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    (File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)))
        .with_context(|| format!("cannot read {}", path.display()))?;
    let is_short = bytes.len() as u64 <= MAX_FILE_BYTES;
    ensure!(
        is_short,
        "{} is over {} MiB",
        path.display(),
        MAX_FILE_BYTES >> 20
    );
    Ok(String::from_utf8_lossy(&bytes).into())
}

/// Parses `text`, the content of `path`: either a dump, or a configuration whose includes are then
/// read.
pub fn parse_file(path: &Path, text: &str) -> Result<Vec<Directive>> {
    if text.lines().any(|line| line.starts_with(FILE_MARK)) {
        return parse(text);
    }
    let path = std::path::absolute(path)?;
    let base = path.parent().unwrap_or(&path);
    let (mut files, mut dump) = (vec![(path.clone(), text.to_owned())], String::new());
    let mut done = 0;
    while let Some((path, text)) = files.get(done).cloned() {
        dump += &format!("{FILE_MARK}{}:\n{text}\n", path.display());
        let mut tokens = Tokens::new("", &text);
        while let Some(token) = tokens.next() {
            if matches!(token, Token::Word(name) if name == "include")
                && let Some(Token::Word(pattern)) = tokens.next()
            {
                let found = glob::glob(&base.join(pattern).to_string_lossy());
                for path in found.into_iter().flatten().flatten() {
                    ensure!(
                        files.len() < MAX_FILES,
                        "it includes over {MAX_FILES} files"
                    );
                    if path.is_file() && files.iter().all(|(known, _)| *known != path) {
                        files.push((path.clone(), read_file(&path)?));
                    }
                }
            }
        }
        done += 1;
    }
    parse(&dump)
}

pub fn parse(dump: &str) -> Result<Vec<Directive>> {
    let mut files: Vec<(&str, String)> = Vec::new();
    for line in dump.lines() {
        if let Some(path) = line
            .strip_prefix(FILE_MARK)
            .and_then(|rest| rest.strip_suffix(':'))
        {
            files.push((path, String::new()));
        } else if let Some((_, text)) = files.last_mut() {
            text.extend([line, "\n"]);
        }
    }
    let (path, text) = files
        .first()
        .context("`nginx -T` printed no configuration")?;
    let base = Path::new(path).parent().unwrap_or(Path::new(""));
    Dump {
        files: &files,
        base,
    }
    .block(&mut Tokens::new(path, text), 0)
}

struct Dump<'a> {
    files: &'a [(&'a str, String)],
    /// What the paths of includes are relative to.
    base: &'a Path,
}

impl Dump<'_> {
    fn block(&self, tokens: &mut Tokens<'_>, nesting: usize) -> Result<Vec<Directive>> {
        ensure!(
            nesting < MAX_NESTING,
            "{}: nested too deeply",
            tokens.place()
        );
        let mut directives = Vec::new();
        while let Some(Token::Word(name)) = tokens.next() {
            let mut directive = Directive {
                name,
                args: Vec::new(),
                block: Vec::new(),
                place: tokens.place(),
            };
            loop {
                match tokens.next() {
                    Some(Token::Word(arg)) => directive.args.push(arg),
                    Some(Token::Open) => {
                        break directive.block = self.block(tokens, nesting + 1)?;
                    }
                    Some(Token::End) => break,
                    // The body of a block in another language, such as Lua.
                    Some(Token::Close) | None => return Ok(directives),
                }
            }
            if directive.name == "include" {
                for (path, text) in self.matching(directive.first()) {
                    directives.extend(self.block(&mut Tokens::new(path, text), nesting + 1)?);
                }
            } else {
                directives.push(directive);
            }
        }
        Ok(directives)
    }

    fn matching(&self, include: &str) -> impl Iterator<Item = &(&str, String)> {
        let full = self.base.join(include);
        let pattern = glob::Pattern::new(&full.to_string_lossy()).ok();
        let options = glob::MatchOptions {
            require_literal_separator: true,
            ..glob::MatchOptions::new()
        };
        self.files.iter().filter(move |(path, _)| {
            Path::new(path) == full
                || pattern
                    .as_ref()
                    .is_some_and(|glob| glob.matches_with(path, options))
        })
    }
}

enum Token {
    Word(String),
    Open,
    Close,
    End,
}

struct Tokens<'a> {
    path: &'a str,
    line: usize,
    rest: Chars<'a>,
}

impl<'a> Tokens<'a> {
    fn new(path: &'a str, text: &'a str) -> Self {
        Self {
            path,
            line: 1,
            rest: text.chars(),
        }
    }

    fn place(&self) -> String {
        format!("{}:{}", self.path, self.line)
    }

    fn peek(&self) -> Option<char> {
        self.rest.clone().next()
    }

    fn bump(&mut self) -> Option<char> {
        self.rest
            .next()
            .inspect(|&next| self.line += usize::from(next == '\n'))
    }

    fn next(&mut self) -> Option<Token> {
        loop {
            let token = match self.peek()? {
                '{' => Token::Open,
                '}' => Token::Close,
                ';' => Token::End,
                '#' => {
                    while self.bump()? != '\n' {}
                    continue;
                }
                space if space.is_ascii_whitespace() => {
                    self.bump();
                    continue;
                }
                quote @ ('"' | '\'') => {
                    self.bump();
                    Token::Word(self.word(|_, next| next == quote))
                }
                _ => {
                    // The brace of `${name}` opens no block.
                    let ends = |word: &str, next: char| {
                        next.is_ascii_whitespace()
                            || next == ';'
                            || (next == '{' && !word.ends_with('$'))
                    };
                    return Some(Token::Word(self.word(ends)));
                }
            };
            self.bump();
            return Some(token);
        }
    }

    fn word(&mut self, ends: impl Fn(&str, char) -> bool) -> String {
        let mut word = String::new();
        while self.peek().is_some_and(|next| !ends(&word, next)) {
            match self.bump() {
                Some('\\') => match self.bump() {
                    Some('n') => word.push('\n'),
                    Some('r') => word.push('\r'),
                    Some('t') => word.push('\t'),
                    Some(plain @ ('"' | '\'' | '\\')) => word.push(plain),
                    other => word.extend(['\\'].into_iter().chain(other)),
                },
                plain => word.extend(plain),
            }
        }
        word
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn includes_quotes_and_comments_are_read_as_nginx_reads_them() {
        let dump = "# configuration file /n/nginx.conf:\nhttp { # a { comment\n include conf.d/*.conf; }\n\
            # configuration file /n/conf.d/a.conf:\n\nset ${a}#b 'x;\\'}';\n\
            # configuration file /n/conf.d/deep/b.conf:\nunrelated;\n";
        let top = parse(dump).unwrap();
        let [set] = top[0].block.as_slice() else {
            panic!("{top:?}")
        };
        assert_eq!((&*set.name, &*set.place), ("set", "/n/conf.d/a.conf:2"));
        assert_eq!(set.args, ["${a}#b", "x;'}"]);
    }

    #[test]
    fn a_file_that_includes_itself_is_an_error() {
        let error = parse("# configuration file /a:\ninclude a;\n").unwrap_err();
        assert!(error.to_string().contains("nested too deeply"));
    }
}
