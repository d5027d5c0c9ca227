//! Pages as a real browser lays them out: Chromium, driven through its debugging pipe.

use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write, pipe};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::{PATIENCE, Scratch, eventually, is_root};

/// Chromium takes commands on descriptor 3 and answers on 4.
const LAUNCH: &str = r#"exec timeout "$0" chromium "$@" 3<&0 4>&1 </dev/null >/dev/null"#;
const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run \
                     --disable-background-networking --disable-component-update --disable-sync";
/// It can reach nothing but loopback.
const RESOLVER: &str = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";

/// Closed on drop. Its methods panic on failure.
pub struct Browser {
    child: Child,
    commands: PipeWriter,
    answers: BufReader<PipeReader>,
    calls: u64,
    session: Option<Value>,
    _profile: Scratch,
}

impl Browser {
    pub fn start() -> Self {
        let ((input, commands), (answers, output)) = (pipe().unwrap(), pipe().unwrap());
        let profile = Scratch::new();
        let child = Command::new("sh")
            .args(["-c", LAUNCH, &(2 * PATIENCE.as_secs()).to_string(), RESOLVER])
            .args(FLAGS.split_whitespace())
            // It refuses to start as root with its sandbox.
            .args(is_root().then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.root().display()))
            .stdin(input)
            .stdout(output)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let answers = BufReader::new(answers);
        let mut browser =
            Self { child, commands, answers, calls: 0, session: None, _profile: profile };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        browser
    }

    /// Loads a page in a window of this many pixels across.
    pub fn open(&mut self, url: &str, width: u32) {
        let window =
            json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", window);
        self.evaluate("window.isOld = true");
        let result = self.call("Page.navigate", json!({"url": url}));
        assert!(result["errorText"].is_null(), "{url}: {result}");
        let is_loaded = "!window.isOld && document.readyState == 'complete'";
        assert!(eventually(|| self.evaluate(is_loaded) == true));
    }

    /// The value of a JavaScript expression, which the page's own policy does not hinder.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let request = json!({"expression": expression, "returnByValue": true});
        let mut result = self.call("Runtime.evaluate", request);
        assert!(result["exceptionDetails"].is_null(), "{expression}: {result}");
        result["result"]["value"].take()
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut command = json!({"id": self.calls, "method": method, "params": parameters});
        self.session.iter().for_each(|session| command["sessionId"] = session.clone());
        let _ = write!(self.commands, "{command}\0");
        loop {
            let mut message = Vec::new();
            self.answers.read_until(0, &mut message).unwrap();
            assert_eq!(message.pop(), Some(0), "chromium ended; `cargo xtask test` installs it");
            let mut answer: Value = serde_json::from_slice(&message).unwrap();
            if answer["id"] == self.calls {
                assert!(answer["error"].is_null(), "{command}: {answer}");
                return answer["result"].take();
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = write!(self.commands, "{}\0", json!({"id": 0, "method": "Browser.close"}));
        let _ = std::io::copy(&mut self.answers, &mut std::io::sink());
        let _ = self.child.wait();
    }
}
