use super::*;

#[test]
fn there_are_31_privileges_in_the_order_of_their_names() {
    assert_eq!(Privilege::ALL.len(), 31);
    assert!(Privilege::ALL.is_sorted_by_key(|privilege| privilege.name()));
    assert_eq!(Privilege::ALL.iter().filter(|privilege| !privilege.is_global()).count(), 10);
    assert_eq!("set_storage_group".parse(), Ok(Privilege::CreateDatabase));
}
