//! Tests of the parts without sockets. Those with a scripted or a real server are in `tests/gateway/iotdb`.

mod replies;
mod tablets;

use super::is_about_authority;

#[test]
fn authority_statements_are_known_by_their_first_words() {
    for text in ["grant read on root.** to user x", " DEBUG\nList user", "create\tUSER x 'y'", "drop role`r`"]
    {
        assert!(is_about_authority(text), "{text}");
    }
    for text in ["show current_user", "create topic user", "select grant from root.list", ""] {
        assert!(!is_about_authority(text), "{text}");
    }
}
