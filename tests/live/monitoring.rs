//! Prometheus metrics and `guira top`.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::frames::{bpdu, frame, numbered};
use crate::harness::{Driver, Lab, PATIENCE, assert_carries, streaming, wait_until};

/// Free in every lab, since each has a loopback interface of its own.
pub const ADDRESS: &str = "127.0.0.1:9464";

fn connect(lab: &Lab) -> TcpStream {
    let stream = lab.within(|| TcpStream::connect(ADDRESS).unwrap());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// The head and the body of the response.
pub fn http(lab: &Lab, request: &str) -> (String, String) {
    let (mut stream, mut response) = (connect(lab), Vec::new());
    let request = format!("{request} HTTP/1.1\r\nHost: {ADDRESS}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_end(&mut response).unwrap();
    let response = String::from_utf8_lossy(&response);
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.to_lowercase(), body.to_owned())
}

#[test]
fn promtool_accepts_the_metrics_whatever_a_port_is_called() {
    let lab = lab!("promtool");
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    lab.sh("ip link set lo up");
    let switch = lab.launch(&format!("guira run p1 --metrics {ADDRESS}"));
    switch.ask(r#"port add p2 --name '"a",b=<script>é}'"#);
    let (left, right) = (a.wire(), b.wire());
    left.send(&frame(a.mac, a.mac, 0, 60));
    assert_carries(&left, &[&right], &numbered(a.mac, b.mac, 7));
    assert_carries(&right, &[&left], &numbered(b.mac, a.mac, 3));
    switch.await_port("p1", "/tx", 3);

    let (head, body) = http(&lab, "GET /metrics");
    assert!(head.starts_with("http/1.1 200") && head.contains("content-type: text/plain"));
    lab.folder.write("metrics", &body);
    lab.sh("promtool check metrics < metrics");
    for sample in [
        r#"guira_frames_total{verdict="forwarded"} 3"#,
        r#"guira_frames_total{verdict="flooded"} 7"#,
        r#"guira_frames_total{verdict="dropped"} 1"#,
        r#"guira_dropped_frames_total{reason="same_port"} 1"#,
        r#"guira_port_up{port="\"a\",b=<script>é}"} 1"#,
        r#"guira_port_frames_total{port="p1",direction="rx"} 8"#,
        r#"guira_port_bytes_total{port="p1",direction="tx"} 180"#,
        r#"guira_port_dropped_frames_total{port="p1",direction="tx",reason="full"} 0"#,
        r#"guira_fdb_events_total{event="learned"} 2"#,
        r#"guira_latency_seconds_bucket{le="+Inf"} 11"#,
        "guira_queue_length_count 11",
        "guira_queue_overflows_total 0",
        "guira_mask_rejected_total 0",
        "guira_mask_false_accepts_total 0",
        "guira_fdb_entries 2",
        "guira_fdb_slots 32768",
    ] {
        assert!(body.lines().any(|line| line == sample), "{sample}\n{body}");
    }
}

#[test]
fn metrics_are_off_by_default_and_only_for_reading() {
    let lab = lab!();
    lab.hosts([Driver::Auto; 2]);
    lab.sh("ip link set lo up");
    let switch = lab.start("");
    assert_eq!(lab.sh("ss -Hltun"), "");
    switch.stop();

    let switch = lab.start(&format!("--metrics {ADDRESS}"));
    let _silent = connect(&lab);
    for (request, status) in [
        ("POST /metrics", 405),
        ("DELETE /metrics", 405),
        ("GET /other", 404),
        ("no such thing", 400),
        ("GET /metrics?x=1", 200),
    ] {
        let (head, _) = http(&lab, request);
        assert!(head.starts_with(&format!("http/1.1 {status}")), "{head}");
    }
    let (head, body) = http(&lab, "HEAD /metrics");
    assert!(head.starts_with("http/1.1 200") && body.is_empty());
    lab.run(&format!(
        "guira run tap:t0 --control other --metrics {ADDRESS}"
    ))
    .fails(1, &[ADDRESS, "--metrics"]);
    switch.stop();
}

#[test]
fn top_draws_on_a_terminal_follows_its_size_and_restores_it() {
    let lab = lab!("tmux");
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let _switch = lab.start("");
    // In the foreground, so that the server ends with the test.
    let _server = lab.spawn("exec tmux -S tmux.sock -f /dev/null -u -D");
    wait_until("tmux", || lab.folder.path("tmux.sock").exists());
    let tmux = |command: &str| lab.sh(&format!("tmux -S tmux.sock -N -u {command}"));
    let await_screen = |what: &str, holds: &dyn Fn(&str) -> bool| {
        wait_until(what, || {
            let screen = tmux("capture-pane -p").to_lowercase();
            println!("{screen}");
            holds(&screen)
        });
    };
    let whole = |screen: &str| {
        let parts = ["p1", "p2", "drop", "queue", "latency"];
        parts.iter().all(|part| screen.contains(part))
    };
    lab.folder.write(
        "top.sh",
        "before=$(stty -g); guira top --interval 0.1; status=$?
         [ $(stty -g) = $before ] && echo restored $status; read -r _",
    );
    for key in ["q", "C-c"] {
        tmux("new-session -d -x 100 -y 40 bash top.sh");
        await_screen("the first screen", &whole);
        let idle = tmux("capture-pane -p | grep p1").to_lowercase();
        streaming(&a, &b, || {
            await_screen("a rate", &|screen| whole(screen) && !screen.contains(&idle));
        });
        tmux("resize-window -x 12 -y 3");
        await_screen("a small screen", &|screen| !whole(screen));
        tmux("resize-window -x 100 -y 40");
        await_screen("the whole screen again", &whole);
        tmux(&format!("send-keys {key}"));
        await_screen("the shell", &|screen| screen.trim() == "restored 0");
        assert_eq!(tmux("display -p '#{alternate_on} #{cursor_flag}'"), "0 1\n");
        tmux("kill-session");
    }
}

#[test]
fn top_prints_one_interval_into_a_pipe() {
    let lab = lab!();
    lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    let text = lab.sh("guira top --interval 0.1");
    assert!(text.contains("p2") && !text.contains('\x1b'), "{text}");
    assert_eq!(switch.ask("top --interval 0.1")["ports"][1]["name"], "p2");
}

#[test]
fn a_blocked_port_is_up_for_as_long_as_its_link_is() {
    let lab = lab!();
    let [a, _] = lab.hosts([Driver::Auto; 2]);
    lab.sh("ip link set lo up");
    let switch = lab.start(&format!(
        "--metrics {ADDRESS} --set port.p1.bpdu_guard=true"
    ));
    let assert_up = |value: u8| {
        let (_, body) = http(&lab, "GET /metrics");
        let sample = format!(r#"guira_port_up{{port="p1"}} {value}"#);
        assert!(body.lines().any(|line| line == sample), "{sample}\n{body}");
    };
    a.wire().send(&bpdu(a.mac));
    switch.await_port("p1", "/state", "blocked");
    assert_up(1);
    a.sh("ip link set eth0 down");
    switch.await_port("p1", "/state", "down");
    assert_up(0);
}
