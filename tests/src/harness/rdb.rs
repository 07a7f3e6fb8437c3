//! Pieces of RDB files and DUMP payloads, spelt out without the module's encoder.

/// Splits a DUMP payload into its body and its RDB version, and drops its checksum.
pub fn without_footer(payload: &[u8]) -> (&[u8], &[u8]) {
    payload[..payload.len() - 8].split_at(payload.len() - 10)
}

/// Makes a DUMP payload of a body and an RDB version, with the checksum that RESTORE demands.
pub fn checksummed(body: &[u8], rdb_version: &[u8]) -> Vec<u8> {
    let signed = [body, rdb_version].concat();
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&signed);
    [signed, checksum.to_le_bytes().into()].concat()
}

/// Returns the bytes by which an RDB file names the type `counterdb` in this format version.
pub fn rdb_type_id(version: u8) -> Vec<u8> {
    [&hex::decode("81728ba7b5eadd6c").unwrap()[..], &[version]].concat()
}

/// Frames a string as Redis does when a module saves one.
pub fn rdb_string(bytes: &[u8]) -> Vec<u8> {
    match u8::try_from(bytes.len()) {
        Ok(len) => [&[5, 0x40, len], bytes].concat(),
        Err(_) => [&[5, 0x80][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat(),
    }
}

/// Returns what DUMP would give for a key that has this record.
pub fn dump_payload(key: &str, record: &[u8]) -> Vec<u8> {
    checksummed(
        &[vec![7], rdb_type_id(1), rdb_string(key.as_bytes()), rdb_string(record), vec![0]]
            .concat(),
        &[10, 0],
    )
}
