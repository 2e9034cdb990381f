use bytes::BytesMut;

use super::replies::HELD_BYTES;
use super::*;
use crate::authority::{Credential, Delta, Need, Policy, Principal, Privilege, User, UserName};
use crate::dialect::relational::Analysis;
use crate::error::SqlState;
use crate::path::Pattern;
use crate::protocol::framed;

/// Messages written as their tag and body, with `|` between them and `~` for a zero byte.
fn wire(messages: &str) -> BytesMut {
    let mut bytes = BytesMut::new();
    for message in messages.replace('~', "\0").split_terminator('|') {
        let (tag, body) = message.as_bytes().split_first().unwrap();
        framed(&mut bytes, *tag, |out| out.extend_from_slice(body));
    }
    bytes
}

fn user() -> Principal {
    let mut policy = Policy::default();
    let mut delta = Delta::default();
    delta.put_user(User::new(
        1,
        UserName::new("alice").unwrap(),
        Credential {
            md5: None,
            scram: None,
        },
    ));
    policy.apply(&delta);
    policy.principal("alice").unwrap()
}

fn run(privilege: Privilege, effect: Effect) -> RequestKind {
    let needs = Need::Grant(privilege, Pattern::all()).into();
    RequestKind::Run(CachedCheck::new(Analysis::for_test(needs, effect).into(), "SELECT").into())
}

fn read() -> RequestKind {
    run(Privilege::ReadTimeseries, Effect::None)
}

fn awaiting(flavor: Flavor, requests: impl IntoIterator<Item = RequestKind>) -> ProtocolState {
    let mut replies = ProtocolState::new(flavor);
    requests
        .into_iter()
        .for_each(|request| replies.expect(request, Origin::Client, None));
    replies
}

fn feed(replies: &mut ProtocolState, messages: &str) -> Result<BytesMut> {
    let mut out = BytesMut::new();
    replies
        .feed(&mut wire(messages), &mut out, &user())
        .map(|()| out)
}

fn revoke(replies: &mut ProtocolState) -> Result<()> {
    replies.recheck(|_| Err(Error::new(SqlState::Denied, "revoked")))
}

fn refusal_and_ready() -> BytesMut {
    wire("ESERROR~VERROR~C42501~Mrevoked~~|ZI")
}

#[test]
fn replies_pass_unchanged_and_rows_are_not_held_however_the_bytes_are_cut() {
    let row = "x".repeat(40);
    let stream = wire(&format!(
        "1|2|Tcolumns|D{row}|NMnote~~|D{row}|D{row}|CSELECT 3~|ZT"
    ));
    for piece in 1..=stream.len() {
        let mut replies = awaiting(
            Flavor::Postgres,
            [
                RequestKind::Parse,
                RequestKind::Bind,
                RequestKind::Describe,
                read(),
                RequestKind::Sync,
            ],
        );
        let mut input = BytesMut::new();
        let mut out = BytesMut::new();
        for bytes in stream.chunks(piece) {
            assert!(!replies.is_drained());
            input.extend_from_slice(bytes);
            replies.feed(&mut input, &mut out, &user()).unwrap();
            // A notice is held whole, since its position has to be mapped.
            assert!(input.len() < wire("NMnote~~").len());
        }
        assert!(
            out == stream
                && replies.is_drained()
                && replies.status == TransactionStatus::Transaction
        );
    }
}

#[test]
fn an_error_skips_to_its_own_sync_or_to_one_yet_to_come() {
    let mut replies = awaiting(
        Flavor::Postgres,
        [
            RequestKind::Bind,
            read(),
            RequestKind::Sync,
            RequestKind::Bind,
            read(),
        ],
    );
    feed(&mut replies, "EC22012~~|ZI").unwrap();
    assert_eq!((replies.answered, replies.is_skipping()), (3, false));
    feed(&mut replies, "2|EC22012~~").unwrap();
    assert_eq!((replies.answered, replies.is_skipping()), (5, true));
}

#[test]
fn a_reply_that_fits_no_request_ends_the_connection() {
    for (request, reply) in [
        (RequestKind::Parse, "Drow"),
        (RequestKind::Failing, "1"),
        (read(), "G"),
        (RequestKind::Sync, "Drow"),
    ] {
        assert!(
            feed(&mut awaiting(Flavor::Postgres, [request]), reply).is_err(),
            "{reply}"
        );
    }
    assert!(
        feed(
            &mut awaiting(Flavor::Postgres, []),
            "Sclient_encoding~SJIS~"
        )
        .is_err()
    );
}

#[test]
fn an_error_of_any_size_is_cut() {
    let mut replies = awaiting(Flavor::Postgres, [read(), RequestKind::Sync]);
    let out = feed(
        &mut replies,
        &format!("EC22P02~M{}~~|ZI", "é".repeat(HELD_BYTES)),
    )
    .unwrap();
    assert!(
        out.len() < HELD_BYTES + 100 && out.ends_with(b"\0\0Z\0\0\0\x05I") && replies.is_drained()
    );
}

#[test]
fn after_a_revoke_rows_are_withheld_whether_or_not_the_cancel_arrives() {
    for ending in ["EC57014~~", "CSELECT 2~"] {
        let mut replies = awaiting(Flavor::Postgres, [read(), RequestKind::Sync]);
        feed(&mut replies, "Tcolumns|Dfirst").unwrap();
        revoke(&mut replies).unwrap();
        assert_eq!(
            feed(&mut replies, &format!("Dsecond|{ending}|ZI")).unwrap(),
            refusal_and_ready()
        );
        assert!(replies.events.revoked.is_some());
    }
}

#[test]
fn a_write_that_outruns_the_cancel_is_never_reported_as_undone() {
    let write = || run(Privilege::InsertTimeseries, Effect::None);
    for (requests, messages) in [
        (vec![write()], "Drow|CINSERT~"),
        (vec![write(), read()], "CINSERT~|Drow|CSELECT~"),
    ] {
        let mut replies = awaiting(
            Flavor::Postgres,
            requests.into_iter().chain([RequestKind::Sync]),
        );
        revoke(&mut replies).unwrap();
        assert_eq!(
            feed(&mut replies, messages).unwrap_err().state,
            SqlState::Denied
        );
    }
    let mut replies = awaiting(Flavor::Postgres, [write(), RequestKind::Sync]);
    revoke(&mut replies).unwrap();
    assert_eq!(
        feed(&mut replies, "CINSERT~|ZI").unwrap(),
        wire("CINSERT~|ZI")
    );
}

#[test]
fn ddl_is_reported_once_its_transaction_is_over() {
    let define = run(Privilege::CreateTimeseries, Effect::Ddl(Vec::new()));
    let commit = run(
        Privilege::ReadTimeseries,
        Effect::Transaction(TransactionStep::Commit),
    );
    let mut replies = awaiting(
        Flavor::Postgres,
        [define, RequestKind::Sync, commit, read(), RequestKind::Sync],
    );
    feed(&mut replies, "CCREATE TABLE~|ZT").unwrap();
    assert!(!replies.events.catalog_changed);
    feed(&mut replies, "CCOMMIT~").unwrap();
    assert!(replies.events.catalog_changed);
}

#[test]
fn a_revoke_reaches_rows_that_questdb_sends_after_an_error() {
    let mut replies = awaiting(Flavor::QuestDb, [read(), read(), RequestKind::Sync]);
    assert!(
        feed(&mut replies, "EC00000~~|Drow")
            .unwrap()
            .ends_with(b"row")
    );
    assert!(revoke(&mut replies).is_err());
}
