use super::entry::Reading;
use super::sheet::Sheet;
use crate::auth::Hashes;
use crate::config::Settings;

const SETTINGS: &str = "
    [[domain]]
    name = 'a.test'
    aliases = ['sip.a.test']
    [[domain]]
    name = 'strong.test'
    digest = 'SHA-256'
    [[domain]]
    name = 'theirs.test'
    primary = 'other'
    backups = ['tandem']";

fn read_with(text: &str, columns: &[&str]) -> Reading {
    let columns: Vec<String> = columns.iter().map(|&name| name.into()).collect();
    let sheet = Sheet::find(text, &columns).unwrap_or_else(|error| panic!("{error}: {text}"));
    Reading::of(&sheet, &Settings::of(SETTINGS), Some("a.test"), |_| {})
}

fn assert_users(text: &str, expected: &[(&str, &str)]) {
    let reading = read_with(text, &[]);
    assert_eq!(reading.faults, [], "{text}");
    let found = reading.users.iter().map(|(user, entry)| (user.to_string(), entry.hashes));
    let expected = expected
        .iter()
        .map(|(user, password)| (format!("{user}@a.test"), Hashes::of(user, "a.test", password)));
    assert_eq!(found.collect::<Vec<_>>(), expected.collect::<Vec<_>>(), "{text}");
}

#[test]
fn every_layout_gives_the_same_users() {
    for text in [
        "username,domain,password\n007,a.test,p1\n+49,a.test,p2",
        "Password;User Name;DOMAIN;Room\np1;007;A.Test;1,5\np2;+49;sip.a.test.;\n",
        "Phones, May\n\nuser\tpassword\n\n007\tp1\n\t\n+49@a.test\tp2\t\t\n",
        "sep=;\n;username;password\n;=\"007\";p1\n;'+49;p2\n;;\n",
        "username , password\n 007\u{A0}, \"p1\"\n# moved\nusername,password\nsip:+49 , p2 \n007,p1",
        " username | password\n----------+---------\n 007 | p1\n +49 | p2\n(2 rows)\n",
        "+--+\n| username | password |\n+--+\n| 007 | p1 |\n| +49 | p2 |\n+--+\n",
    ] {
        assert_users(text, &[("007", "p1"), ("+49", "p2")]);
    }
}

#[test]
fn a_password_is_taken_to_the_letter() {
    let text = "username,password\na,\" x,\"\"y\"\" \"\nb,NULL\nc,'01\nd,p\"q;é\n#31,=1";
    assert_users(
        text,
        &[("a", " x,\"y\" "), ("b", "NULL"), ("c", "'01"), ("d", "p\"q;é"), ("#31", "=1")],
    );
}

#[test]
fn an_export_brings_its_hashes() {
    let all = Hashes::of("ann", "a.test", "pw");
    let [ha1, ha1b] = [all.md5, all.md5_at_domain].map(|hash| hex::encode_upper(hash.unwrap()));
    let md5_only = Hashes { sha256: None, sha256_at_domain: None, ..all };
    let columns = ["id", "username", "domain", "password", "ha1", "ha1b"];
    for (password, expected) in
        [("", md5_only), ("NULL", md5_only), ("\\N", md5_only), (&ha1, md5_only), ("pw", all)]
    {
        let row = format!("1\tann\ta.test\t{password}\t{ha1}\t{ha1b}\n");
        let headed = read_with(&format!("{}\n{row}", columns.join("\t")), &[]);
        assert_eq!((headed.faults, headed.users[0].1.hashes), (vec![], expected));
        assert_eq!(read_with(&row, &columns).users, headed.users);
    }
}

#[test]
fn aliases_and_state_are_read() {
    let text = "username,password,aliases,enabled\nann,p,\"+4930, 12;ann.day a@a.test\",No\nbo,p,,";
    let [(_, ann), (_, bo)] = &read_with(text, &[]).users[..] else { panic!("two users") };
    let aliases: Vec<_> = ann.aliases.iter().map(|alias| alias.user()).collect();
    assert_eq!((aliases, ann.disabled), (vec!["+4930", "12", "ann.day", "a"], true));
    assert_eq!((bo.aliases.len(), bo.disabled), (0, false));
}

#[test]
fn each_bad_row_is_named_and_its_secret_is_not() {
    let ha1 = "0123456789abcdef0123456789abcdef";
    let rows = [
        (",,hunter2".to_owned(), "name is empty"),
        ("a b,,hunter2".into(), "cannot hold ' '"),
        ("4.91512E+11,,hunter2".into(), "spreadsheet has rewritten"),
        ("1001.0,,hunter2".into(), "spreadsheet has rewritten"),
        ("c,,1.2E+15".into(), "rewritten the password"),
        ("1.001,,hunter2".into(), "spreadsheet has rewritten"),
        ("#N/A,,hunter2".into(), "missing value"),
        ("１２,,hunter2".into(), "full-width"),
        ("q,,hunter2e\u{301}".into(), "accent stored apart"),
        ("d,,".into(), "no password"),
        ("e,nowhere.test,hunter2".into(), "not a configured domain"),
        ("f,theirs.test,hunter2".into(), "is a backup of"),
        ("g@strong.test,a.test,hunter2".into(), "different domains"),
        ("h,,hunter2,,,more".into(), "more cells than"),
        ("i,,,hunter2".into(), "32 hexadecimal digits"),
        (format!("j,,hunter2,{ha1}"), "ha1 is not the hash"),
        (format!("k,sip.a.test,,{ha1}"), "for the realm"),
        (format!("l,strong.test,,{ha1}"), "digest algorithm"),
        ("ann,,hunter2".into(), "also on line 3"),
        ("m,,hunter2,,ann".into(), "also on line 3"),
        ("n,,hunter2,,+49 30 1234".into(), "cannot hold ' '"),
        ("o,,\"hunter2\np,,x".into(), "never closed"),
    ];
    let body: String = rows.iter().map(|(row, _)| format!("\n{row}\n")).collect();
    let text = format!("Title\nusername,domain,password,ha1,aliases\nann,,p\n{body}");
    let faults = read_with(&text, &[]).faults;
    assert_eq!(faults.len(), rows.len(), "{faults:#?}");
    for (index, ((line, fault), (_, expected))) in faults.iter().zip(rows).enumerate() {
        assert!(fault.contains(expected) && !fault.contains("hunter2"), "{fault}");
        assert_eq!(*line, 5 + 2 * index, "{fault}");
    }
}

#[test]
fn a_file_without_clear_columns_is_refused() {
    for (text, expected) in [
        (" \n", "it is empty"),
        ("ann,a.test,hunter2", "no row names the columns"),
        ("username,user,password", "repeats an earlier one"),
    ] {
        assert!(Sheet::find(text, &[]).err().unwrap().to_string().contains(expected), "{text}");
    }
}
