//! A RESP client that keeps each reply's exact types.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

/// A reply: its type's mark, and its text or its elements. A null's text is `None`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    pub mark: char,
    pub text: Option<Vec<u8>>,
    pub items: Vec<Frame>,
}

impl Frame {
    pub fn string(&self) -> String {
        String::from_utf8_lossy(self.text.as_deref().unwrap_or_default()).into_owned()
    }

    pub fn strings(&self) -> Vec<String> {
        self.items.iter().map(Self::string).collect()
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.text {
            None => write!(out, "{}null", self.mark),
            Some(_) if "*~%".contains(self.mark) => write!(out, "{}{:?}", self.mark, self.items),
            Some(text) => write!(out, "{}{}", self.mark, text.escape_ascii()),
        }
    }
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn send(&mut self, words: &[impl AsRef<[u8]>]) {
        let mut wire = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            wire.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.write(wire);
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Frame {
        self.send(words);
        self.read()
    }

    /// Runs a line with `redis-cli`'s quoting.
    pub fn run(&mut self, line: &str) -> Frame {
        self.call(&snapdict::command::split_line(line.as_bytes()).unwrap())
    }

    /// Runs a line whose reply must start like `expected`, as in `+OK` or `:1`.
    #[track_caller]
    pub fn expect(&mut self, line: &str, expected: &str) {
        let reply = format!("{:?}", self.run(line));
        assert!(reply.starts_with(expected), "{line}: expected {expected}, got {reply}");
    }

    pub fn read(&mut self) -> Frame {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        let [mark, text @ .., b'\r', b'\n'] = &line[..] else { panic!("no reply: {}", line.escape_ascii()) };
        let mut frame = Frame { mark: char::from(*mark), text: Some(text.to_vec()), items: Vec::new() };
        match (mark, frame.string().parse::<usize>()) {
            (b'$' | b'=', Ok(len)) => {
                let mut body = vec![0; len + 2];
                self.0.read_exact(&mut body).unwrap();
                frame.text = Some(body.strip_suffix(b"\r\n").unwrap().to_vec());
            }
            (b'*' | b'~', Ok(len)) => frame.items = (0..len).map(|_| self.read()).collect(),
            (b'%', Ok(len)) => frame.items = (0..2 * len).map(|_| self.read()).collect(),
            (b'$' | b'*' | b'_', _) => frame.text = None,
            _ => {}
        }
        frame
    }

    /// All that comes until the server closes the connection.
    pub fn rest(mut self) -> String {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}
