//! Call records.

use tokio::runtime::Handle;

use super::Database;
use crate::calls::{Archive, Query, Record};
use crate::store::{CallWriter, Reading, Store};

on_both!(records_are_paged_searched_copied_and_pruned);

fn record(id: u64, day: u64, node: &str, caller: &str) -> Record {
    let answered = id.is_multiple_of(2).then(|| format!("2030-01-{day:02}T00:00:01"));
    let fields = serde_json::json!({
        "id": format!("{id:016x}"), "node": node, "call_id": format!("call'{id}"),
        "started": format!("2030-01-{day:02}"), "answered": answered, "ended": answered,
        "duration_ms": answered.as_ref().map(|_| 0), "caller": caller, "caller_name": "Zoë",
        "callee": "+4930", "status": answered.as_ref().map(|_| 200), "result": "answered",
        "ended_by": "callee", "connectivity": "not connected",
    });
    serde_json::from_value(fields).unwrap()
}

async fn write(store: &Store, work: impl FnOnce(&mut CallWriter) + Send + 'static) {
    let mut writer = CallWriter::new(store.clone(), Handle::current());
    tokio::task::spawn_blocking(move || work(&mut writer)).await.unwrap();
}

async fn records_are_paged_searched_copied_and_pruned(database: Database) {
    let store = database.open().await;
    let all = [
        record(9, 1, "a", "al@x"),
        record(2, 2, "b", "alice@x"),
        record(u64::MAX, 2, "a", "al@y"),
        record(4, 3, "a", "a%25@x"),
    ];
    let vaguer = all.clone().map(|record| Record { ended: None, ..record });
    let (now, twice) = (all[3].started, [all.clone(), vaguer].concat());
    for node in ["a", "b", "a"] {
        let own = twice.iter().filter(|record| &*record.node == node).cloned().collect();
        write(&store, move |writer| writer.save(now, own).unwrap()).await;
    }
    let find = async |store: &Store, query: &str, reading| -> Vec<usize> {
        let found =
            store.calls(&toml::from_str::<Query>(query).unwrap(), reading, 10).await.unwrap();
        found.iter().map(|found| all.iter().position(|known| known == found).unwrap()).collect()
    };
    let newest = Reading::Before(None);
    assert_eq!(find(&store, "", newest).await, [3, 2, 1, 0]);
    assert_eq!(find(&store, "", Reading::Before(Some(all[2].place()))).await, [1, 0]);
    assert_eq!(find(&store, "", Reading::After(Some(all[1].place()))).await, [2, 3]);
    let searches: [(_, &[usize]); 6] = [
        ("user = 'al'", &[2, 0]),
        ("user = 'sip:al@Y'", &[2]),
        ("user = 'a%'", &[3]),
        ("user = '+4930'\nsince = '2030-01-02'\nuntil = '2030-01-03'", &[2, 1]),
        ("call_id = \"call'2\"", &[1]),
        ("call_id = \"\\u0000\"", &[]),
    ];
    for (query, wanted) in searches {
        assert_eq!(find(&store, query, newest).await, wanted, "{query}");
        let in_memory: Query = toml::from_str(query).unwrap();
        assert!((0..4).all(|at| in_memory.admits(&all[at]) == wanted.contains(&at)), "{query}");
    }
    let other = Database::sqlite();
    let copy = other.open().await;
    store.copy_to(&copy, |_| ()).await.unwrap();
    assert_eq!(find(&copy, "", newest).await, [3, 2, 1, 0]);
    write(&store, move |writer| assert!(writer.prune("a", now).unwrap())).await;
    assert_eq!(find(&store, "", newest).await, [3, 1]);
}
