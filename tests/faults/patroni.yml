scope: acl-ledger

etcd:
  hosts: etcd1:2379,etcd2:2379,etcd3:2379

bootstrap:
  dcs:
    synchronous_mode: true
    synchronous_mode_strict: true
    ttl: 20
    loop_wait: 2
    retry_timeout: 5
    postgresql:
      use_pg_rewind: true
      parameters:
        wal_sender_timeout: 5s
  initdb:
    - encoding: UTF8
    - data-checksums

postgresql:
  bin_dir: /usr/lib/postgresql/15/bin
  pg_hba:
    - host all all samenet scram-sha-256
    - host replication replicator samenet scram-sha-256
