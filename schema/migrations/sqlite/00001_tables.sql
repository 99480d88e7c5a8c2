-- +goose Up

-- AUTOINCREMENT keeps SQLite from giving a deleted row's id to a new one.
-- Foreign keys do not cascade: the triggers delete a row's parts instead.

CREATE TABLE meta (
    id               INTEGER PRIMARY KEY CHECK (id = 1),
    database_id      VARCHAR(32) NOT NULL,
    restore_epoch    BIGINT NOT NULL CHECK (restore_epoch >= 0),
    next_label       INTEGER NOT NULL CHECK (next_label BETWEEN 1 AND 16777215),
    revision         BIGINT NOT NULL, -- the head
    stamp            BIGINT NOT NULL,
    writing_revision BIGINT           -- set only inside a transaction that publishes
);
INSERT INTO meta VALUES (1, lower(hex(randomblob(16))), 0, 1, 1, random() & 9223372036854775807, NULL);

CREATE TABLE authority (
    id       INTEGER PRIMARY KEY CHECK (id = 1),
    cert_pem TEXT NOT NULL CHECK (cert_pem <> ''),
    key_pem  TEXT NOT NULL CHECK (key_pem <> '')
);

CREATE TABLE tokens (
    id   INTEGER PRIMARY KEY AUTOINCREMENT,
    hash VARCHAR(128) NOT NULL UNIQUE CHECK (hash <> ''),
    role VARCHAR(16) NOT NULL CHECK (role IN ('admin', 'host'))
);

-- The physical side. Bandwidths are in bits a second, and a capacity that is NULL has no limit.

CREATE TABLE phys_nodes (
    id              INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    name            VARCHAR(253) NOT NULL UNIQUE,
    kind            VARCHAR(16) NOT NULL DEFAULT 'host' CHECK (kind IN ('host', 'switch')),
    key_fingerprint VARCHAR(128) CHECK (key_fingerprint <> ''),
    tunnel_ip       VARCHAR(45) UNIQUE,
    declared        BOOLEAN NOT NULL DEFAULT 0 CHECK (declared IN (0, 1)), -- 1: a host stays though nothing uses it
    dpid            CHAR(16) UNIQUE,
    max_rules       BIGINT CHECK (max_rules = CAST(max_rules AS INTEGER) AND max_rules BETWEEN 1 AND 16777216),
    cores           BIGINT CHECK (cores = CAST(cores AS INTEGER) AND cores BETWEEN 1 AND 1048576),
    -- A host's way into the underlay.
    bandwidth       BIGINT CHECK (bandwidth = CAST(bandwidth AS INTEGER) AND bandwidth BETWEEN 1 AND 100000000000000),
    latency_ns      BIGINT CHECK (latency_ns = CAST(latency_ns AS INTEGER) AND latency_ns BETWEEN 1 AND 60000000000),
    underlay        BOOLEAN NOT NULL DEFAULT 1 CHECK (underlay IN (0, 1)),
    drained         BOOLEAN NOT NULL DEFAULT 0 CHECK (drained IN (0, 1)),
    -- What controllers have seen. A host is up from its enrolment, unless this says down.
    state           VARCHAR(16) NOT NULL DEFAULT 'unseen' CHECK (state IN ('unseen', 'up', 'down')),
    problem         VARCHAR(255),
    plain           BOOLEAN NOT NULL DEFAULT 0 CHECK (plain IN (0, 1)),
    port_numbers    TEXT, -- a switch's ports as it last listed them: '1=eth1 2=eth2'
    CONSTRAINT dpid_is_16_hex_digits_in_lower_case CHECK (
        length(dpid) = 16 AND dpid NOT GLOB '*[^0-9a-f]*' AND dpid <> '0000000000000000'),
    CONSTRAINT only_a_switch_has_a_dpid CHECK (kind = 'switch' OR dpid IS NULL),
    CONSTRAINT only_a_host_has_cores_or_an_underlay CHECK (kind = 'host' OR COALESCE(cores, bandwidth, latency_ns) IS NULL),
    CONSTRAINT name_has_up_to_253_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 253),
    CONSTRAINT tunnel_ip_is_four_numbers_to_255_without_leading_zeros CHECK (instr(tunnel_ip, ':') OR
        tunnel_ip GLOB '[0-9]*.[0-9]*.[0-9]*.[0-9]*' AND tunnel_ip NOT GLOB '*[^0-9.]*' AND tunnel_ip NOT GLOB '*.*.*.*.*'
        AND '.' || tunnel_ip NOT GLOB '*.0[0-9]*' AND tunnel_ip NOT GLOB '*[0-9][0-9][0-9][0-9]*'
        AND tunnel_ip NOT GLOB '*[3-9][0-9][0-9]*' AND tunnel_ip NOT GLOB '*2[6-9][0-9]*' AND tunnel_ip NOT GLOB '*25[6-9]*'),
    CONSTRAINT tunnel_ip_is_ipv6_in_lower_case_and_in_its_shortest_form CHECK (NOT instr(tunnel_ip, ':') OR
        tunnel_ip NOT GLOB '*[^0-9a-f:]*' AND ':' || tunnel_ip NOT GLOB '*:0[0-9a-f]*' AND tunnel_ip NOT GLOB '*[^:][^:][^:][^:][^:]*'
        AND tunnel_ip NOT GLOB '*:::*' AND tunnel_ip NOT GLOB '*::*::*' AND ':' || tunnel_ip NOT GLOB '*:0::*' AND tunnel_ip || ':' NOT GLOB '*::0:*'
        AND (instr(tunnel_ip, '::') OR length(tunnel_ip) - length(replace(tunnel_ip, ':', '')) = 7 AND ':' || tunnel_ip || ':' NOT GLOB '*:0:0:*')),
    CONSTRAINT tunnel_ip_is_unicast CHECK (tunnel_ip NOT IN ('0.0.0.0', '::')
        AND tunnel_ip NOT GLOB '22[4-9].*' AND tunnel_ip NOT GLOB '23[0-9].*' AND tunnel_ip NOT GLOB 'ff[^:][^:]:*')
);

CREATE TABLE phys_ports (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    phys_node_id INTEGER NOT NULL REFERENCES phys_nodes (id),
    name         VARCHAR(63) NOT NULL CHECK (name <> ''),
    edge         BOOLEAN NOT NULL DEFAULT 0 CHECK (edge IN (0, 1)), -- a switch's port that has had an endpoint
    state        VARCHAR(16) NOT NULL DEFAULT 'unseen' CHECK (state IN ('unseen', 'up', 'down')),
    problem      VARCHAR(255),
    UNIQUE (phys_node_id, id),
    UNIQUE (phys_node_id, name)
);

-- A port is NULL until LLDP finds it. A link between two hosts with no port is a tunnel.
CREATE TABLE phys_links (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    a_node_id  INTEGER NOT NULL REFERENCES phys_nodes (id),
    b_node_id  INTEGER NOT NULL REFERENCES phys_nodes (id),
    a_port_id  INTEGER UNIQUE,
    b_port_id  INTEGER UNIQUE,
    bandwidth  BIGINT CHECK (bandwidth = CAST(bandwidth AS INTEGER) AND bandwidth BETWEEN 1 AND 100000000000000),
    latency_ns BIGINT CHECK (latency_ns = CAST(latency_ns AS INTEGER) AND latency_ns BETWEEN 1 AND 60000000000),
    drained    BOOLEAN NOT NULL DEFAULT 0 CHECK (drained IN (0, 1)),
    declared   BOOLEAN NOT NULL DEFAULT 1 CHECK (declared IN (0, 1)),
    a_found    BOOLEAN NOT NULL DEFAULT 0 CHECK (a_found IN (0, 1)), -- 1: LLDP chose the port, and may choose another
    b_found    BOOLEAN NOT NULL DEFAULT 0 CHECK (b_found IN (0, 1)),
    unplugged  BOOLEAN NOT NULL DEFAULT 0 CHECK (unplugged IN (0, 1)), -- 1: its cable has been seen elsewhere
    CONSTRAINT phys_link_joins_two_nodes CHECK (a_node_id <> b_node_id),
    FOREIGN KEY (a_node_id, a_port_id) REFERENCES phys_ports (phys_node_id, id),
    FOREIGN KEY (b_node_id, b_port_id) REFERENCES phys_ports (phys_node_id, id)
);
CREATE INDEX phys_links_by_a_node ON phys_links (a_node_id, a_port_id);
CREATE INDEX phys_links_by_b_node ON phys_links (b_node_id, b_port_id);

-- The virtual side. Every row names its network, and the two-column foreign
-- keys keep it from pointing into another. Where network_id may be NULL, a trigger
-- fills it in from the row's parent.

CREATE TABLE tenants (
    id   INTEGER PRIMARY KEY AUTOINCREMENT,
    name VARCHAR(63) NOT NULL UNIQUE,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63)
);

-- The module comes last, so that reading the other columns does not page it in.
CREATE TABLE plugins (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant_id INTEGER NOT NULL REFERENCES tenants (id),
    name      VARCHAR(63) NOT NULL,
    digest    CHAR(64) NOT NULL CHECK (length(digest) = 64 AND digest NOT GLOB '*[^0-9a-f]*'),
    size      BIGINT NOT NULL,
    module    BLOB NOT NULL,
    CONSTRAINT size_is_that_of_the_module CHECK (size > 0 AND size = length(module)),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (tenant_id, name)
);
CREATE INDEX plugins_by_digest ON plugins (digest);

CREATE TABLE networks (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant_id INTEGER NOT NULL REFERENCES tenants (id),
    name      VARCHAR(63) NOT NULL,
    app       VARCHAR(255) NOT NULL DEFAULT 'default' CHECK (app <> ''),
    spread    BOOLEAN NOT NULL DEFAULT 0 CHECK (spread IN (0, 1)),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (tenant_id, name)
);

CREATE TABLE nodes (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER NOT NULL REFERENCES networks (id),
    kind       VARCHAR(16) NOT NULL DEFAULT 'endpoint' CHECK (kind IN ('switch', 'router', 'endpoint')),
    name       VARCHAR(63) NOT NULL,
    cores      INTEGER CHECK (cores = CAST(cores AS INTEGER) AND cores BETWEEN 1 AND 1048576), -- of an endpoint
    -- The rest is for a switch. A dpid is text because it has 64 bits and no sign.
    dpid       CHAR(16),
    max_rules  INTEGER CHECK (max_rules = CAST(max_rules AS INTEGER) AND max_rules BETWEEN 1 AND 16777216),
    pinned     BOOLEAN NOT NULL DEFAULT 0 CHECK (pinned IN (0, 1)),
    pinned_to  INTEGER REFERENCES phys_nodes (id), -- a fixed placement, which also pins it
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    CONSTRAINT dpid_is_16_hex_digits_in_lower_case CHECK (
        length(dpid) = 16 AND dpid NOT GLOB '*[^0-9a-f]*' AND dpid <> '0000000000000000'),
    CONSTRAINT only_a_switch_has_a_dpid_or_a_quota CHECK (kind = 'switch' OR dpid IS NULL AND max_rules IS NULL),
    CONSTRAINT only_a_switch_is_pinned CHECK (kind = 'switch' OR pinned = 0 AND pinned_to IS NULL),
    CONSTRAINT only_an_endpoint_has_cores CHECK (kind = 'endpoint' OR cores IS NULL),
    UNIQUE (network_id, kind, name),
    UNIQUE (network_id, dpid),
    UNIQUE (network_id, id)
);
CREATE INDEX nodes_by_pinned_to ON nodes (pinned_to) WHERE pinned_to IS NOT NULL;

CREATE TABLE ports (
    id            INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id    INTEGER,
    node_id       INTEGER NOT NULL,
    number        BIGINT CHECK (number = CAST(number AS INTEGER) AND number BETWEEN 1 AND 4294967040),
    enabled       BOOLEAN NOT NULL DEFAULT 1 CHECK (enabled IN (0, 1)),
    -- A switch's id. Publishing links the port to a new port of that switch, and clears this.
    connect_to    INTEGER CHECK (connect_to = CAST(connect_to AS INTEGER) AND connect_to > 0),
    -- The rest is for an endpoint's port.
    mac           CHAR(17),
    port_security BOOLEAN NOT NULL DEFAULT 1 CHECK (port_security IN (0, 1)),
    auto_ip       BOOLEAN NOT NULL DEFAULT 1 CHECK (auto_ip IN (0, 1)), -- 0: allocate no address
    host_id       INTEGER REFERENCES phys_nodes (id),
    interface     VARCHAR(15) CHECK (length(interface) BETWEEN 1 AND 15),
    CONSTRAINT mac_is_unicast_in_lower_case_with_colons CHECK (
        mac GLOB '[0-9a-f][02468ace]:[0-9a-f][0-9a-f]:[0-9a-f][0-9a-f]:[0-9a-f][0-9a-f]:[0-9a-f][0-9a-f]:[0-9a-f][0-9a-f]'
        AND mac <> '00:00:00:00:00:00'),
    FOREIGN KEY (network_id, node_id) REFERENCES nodes (network_id, id),
    UNIQUE (network_id, node_id, number),
    UNIQUE (network_id, mac),
    UNIQUE (host_id, interface),
    UNIQUE (network_id, id)
);

CREATE TABLE links (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    network_id INTEGER,
    a_port_id  INTEGER NOT NULL,
    b_port_id  INTEGER NOT NULL,
    -- What it asks of its path, which it has if a switch at one of its ends is pinned.
    bandwidth      BIGINT CHECK (bandwidth = CAST(bandwidth AS INTEGER) AND bandwidth BETWEEN 1 AND 100000000000000),
    max_latency_ns BIGINT CHECK (max_latency_ns = CAST(max_latency_ns AS INTEGER) AND max_latency_ns BETWEEN 1 AND 60000000000),
    CHECK (a_port_id <> b_port_id),
    FOREIGN KEY (network_id, a_port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, b_port_id) REFERENCES ports (network_id, id),
    UNIQUE (network_id, a_port_id),
    UNIQUE (network_id, b_port_id)
);

CREATE TABLE subnets (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    network_id INTEGER,
    node_id    INTEGER NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    CONSTRAINT prefix_is_an_address_in_lower_case_a_slash_and_a_length CHECK (
        prefix GLOB '*/[0-9]*' AND prefix NOT GLOB '*[^0-9a-f.:/]*'),
    FOREIGN KEY (network_id, node_id) REFERENCES nodes (network_id, id),
    UNIQUE (network_id, prefix)
);
CREATE INDEX subnets_by_node ON subnets (network_id, node_id);

CREATE TABLE addresses (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    ip         VARCHAR(45) NOT NULL,
    allocated  BOOLEAN NOT NULL DEFAULT 0 CHECK (allocated IN (0, 1)), -- 1: nobody chose it, so it follows the subnets
    CONSTRAINT ip_is_four_numbers_to_255_without_leading_zeros CHECK (instr(ip, ':') OR
        ip GLOB '[0-9]*.[0-9]*.[0-9]*.[0-9]*' AND ip NOT GLOB '*[^0-9.]*' AND ip NOT GLOB '*.*.*.*.*'
        AND '.' || ip NOT GLOB '*.0[0-9]*' AND ip NOT GLOB '*[0-9][0-9][0-9][0-9]*'
        AND ip NOT GLOB '*[3-9][0-9][0-9]*' AND ip NOT GLOB '*2[6-9][0-9]*' AND ip NOT GLOB '*25[6-9]*'),
    CONSTRAINT ip_is_ipv6_in_lower_case_and_in_its_shortest_form CHECK (NOT instr(ip, ':') OR
        ip NOT GLOB '*[^0-9a-f:]*' AND ':' || ip NOT GLOB '*:0[0-9a-f]*' AND ip NOT GLOB '*[^:][^:][^:][^:][^:]*'
        AND ip NOT GLOB '*:::*' AND ip NOT GLOB '*::*::*' AND ':' || ip NOT GLOB '*:0::*' AND ip || ':' NOT GLOB '*::0:*'
        AND (instr(ip, '::') OR length(ip) - length(replace(ip, ':', '')) = 7 AND ':' || ip || ':' NOT GLOB '*:0:0:*')),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    UNIQUE (network_id, ip)
);
CREATE INDEX addresses_by_port ON addresses (network_id, port_id);

-- The mappings between the two sides.

CREATE TABLE node_map (
    node_id      INTEGER PRIMARY KEY REFERENCES nodes (id),
    phys_node_id INTEGER NOT NULL REFERENCES phys_nodes (id)
);
CREATE INDEX node_map_by_phys_node ON node_map (phys_node_id);

CREATE TABLE port_map (
    port_id      INTEGER PRIMARY KEY REFERENCES ports (id),
    phys_port_id INTEGER NOT NULL UNIQUE REFERENCES phys_ports (id)
);

CREATE TABLE path_map (
    link_id      INTEGER NOT NULL REFERENCES links (id),
    hop          INTEGER NOT NULL CHECK (hop >= 0),
    phys_link_id INTEGER REFERENCES phys_links (id), -- NULL across the underlay
    from_node_id INTEGER NOT NULL REFERENCES phys_nodes (id),
    to_node_id   INTEGER NOT NULL REFERENCES phys_nodes (id),
    label        INTEGER NOT NULL CHECK (label BETWEEN 1 AND 16777215),
    PRIMARY KEY (link_id, hop)
) WITHOUT ROWID;
CREATE INDEX path_map_by_phys_link ON path_map (phys_link_id);
CREATE INDEX path_map_by_from_node ON path_map (from_node_id);
CREATE INDEX path_map_by_to_node ON path_map (to_node_id);

-- What has been published. These rows follow a network's version, which may outlive
-- the rows that it came from, so they have no foreign keys.

CREATE TABLE versions (
    network_id INTEGER PRIMARY KEY,
    revision   BIGINT NOT NULL,
    stamp      BIGINT NOT NULL,
    problem    TEXT, -- why the body is the last good one
    body       BLOB NOT NULL
);

CREATE TABLE labels (
    scope          VARCHAR(63) NOT NULL DEFAULT 'tunnel', -- or 'link:' and an id in phys_links
    label          INTEGER NOT NULL CHECK (label BETWEEN 1 AND 16777215),
    network_id     INTEGER NOT NULL,
    port_id        INTEGER,
    node_id        INTEGER,
    link_id        INTEGER,
    hop            INTEGER,
    freed_revision BIGINT,
    CONSTRAINT label_names_a_port_a_flood_set_or_a_hop_or_is_freed CHECK (
        (port_id IS NOT NULL) + (node_id IS NOT NULL) + (link_id IS NOT NULL) + (freed_revision IS NOT NULL) = 1),
    CONSTRAINT label_on_a_physical_link_is_a_vlan_id CHECK (scope = 'tunnel' OR label <= 4094),
    PRIMARY KEY (scope, label)
) WITHOUT ROWID;
CREATE INDEX labels_by_network ON labels (network_id, port_id, node_id, freed_revision);

CREATE TABLE holders (
    network_id     INTEGER NOT NULL,
    host_id        INTEGER NOT NULL,
    acked_revision BIGINT NOT NULL, -- the host holds nothing older than this
    left_revision  BIGINT,          -- since when nothing of the network has been there
    PRIMARY KEY (network_id, host_id)
) WITHOUT ROWID;
CREATE INDEX holders_by_host ON holders (host_id);

-- What each version takes of the fabric. It has a row for every node that its paths visit.
CREATE TABLE node_reservations (
    phys_node_id INTEGER NOT NULL,
    network_id   INTEGER NOT NULL,
    switches     BIGINT NOT NULL,
    rules        BIGINT NOT NULL,
    cores        BIGINT NOT NULL,
    bandwidth    BIGINT NOT NULL, -- across the underlay
    PRIMARY KEY (phys_node_id, network_id)
) WITHOUT ROWID;
CREATE INDEX node_reservations_by_network ON node_reservations (network_id);

CREATE TABLE link_reservations (
    phys_link_id INTEGER NOT NULL,
    network_id   INTEGER NOT NULL,
    paths        BIGINT NOT NULL,
    bandwidth    BIGINT NOT NULL,
    PRIMARY KEY (phys_link_id, network_id)
) WITHOUT ROWID;
CREATE INDEX link_reservations_by_network ON link_reservations (network_id);

-- What waits for the fabric to change for the better.
CREATE TABLE stranded (
    network_id INTEGER NOT NULL,
    link_id    INTEGER NOT NULL, -- 0 for the network as a whole
    state      VARCHAR(16) NOT NULL CHECK (state IN ('broken', 'stuck', 'refused')),
    reason     TEXT NOT NULL,
    PRIMARY KEY (network_id, link_id, state)
) WITHOUT ROWID;

-- Where the endpoints of a frozen version are, since its network's rows may not say.
CREATE TABLE frozen_ports (
    network_id INTEGER NOT NULL,
    port_id    INTEGER NOT NULL,
    host_id    INTEGER NOT NULL,
    interface  VARCHAR(15),
    PRIMARY KEY (network_id, port_id)
) WITHOUT ROWID;
CREATE INDEX frozen_ports_by_host ON frozen_ports (host_id, interface);

-- SQL cannot tell which subnet an address is in, so publishing counts them.
CREATE TABLE subnet_counts (
    network_id INTEGER NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    used       BIGINT NOT NULL,
    free       BIGINT, -- left to allocate; NULL if too many to count
    PRIMARY KEY (network_id, prefix)
) WITHOUT ROWID;

-- How far a network's hosts have come, as its controller last said.
CREATE TABLE progress (
    network_id        INTEGER PRIMARY KEY,
    enforced_revision BIGINT NOT NULL,
    waiting           TEXT NOT NULL
);

-- The log. A change is pending until it has a revision.

CREATE TABLE changes (
    id         INTEGER PRIMARY KEY,
    revision   BIGINT,
    network_id INTEGER CHECK (typeof(network_id) IN ('integer', 'null')),
    table_name VARCHAR(32) NOT NULL,
    row_id     INTEGER NOT NULL CHECK (typeof(row_id) = 'integer')
);
CREATE INDEX changes_pending ON changes (network_id) WHERE revision IS NULL;

CREATE TABLE revisions (
    revision INTEGER PRIMARY KEY,
    stamp    BIGINT NOT NULL,
    networks TEXT NOT NULL, -- the ids of those that it published, with spaces between them
    hosts    TEXT NOT NULL, -- likewise, of the rows of phys_nodes that changed
    fabric   BOOLEAN NOT NULL DEFAULT 0 -- something else on the physical side changed
);
INSERT INTO revisions SELECT revision, stamp, '', '', 0 FROM meta;

-- Views, for people.

CREATE VIEW network_names AS
SELECT t.name AS tenant, w.name AS network, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id;

CREATE VIEW node_names AS
SELECT t.name AS tenant, w.name AS network, n.kind AS kind, n.name AS name, n.id AS node_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN nodes n ON n.network_id = w.id;

CREATE VIEW endpoints AS
SELECT t.name AS tenant, w.name AS network, n.name AS name, p.id AS port_id,
       h.name AS host, p.mac AS mac, p.interface AS interface, p.enabled AS enabled,
       (SELECT group_concat(a.ip) FROM addresses a
        WHERE a.network_id = p.network_id AND a.port_id = p.id) AS ips,
       (SELECT l.label FROM labels l
        WHERE l.network_id = p.network_id AND l.port_id = p.id AND l.scope = 'tunnel') AS label,
       p.number AS number, n.id AS node_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN nodes n ON n.network_id = w.id AND n.kind = 'endpoint'
JOIN ports p ON p.network_id = w.id AND p.node_id = n.id
LEFT JOIN phys_nodes h ON h.id = p.host_id;

CREATE VIEW switch_links AS
SELECT t.name AS tenant, w.name AS network, l.id AS link_id,
       an.name AS a_switch, a.number AS a_port, a.id AS a_port_id,
       bn.name AS b_switch, b.number AS b_port, b.id AS b_port_id,
       a.enabled AND b.enabled AS enabled
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN links l ON l.network_id = w.id
JOIN ports a ON a.id = l.a_port_id JOIN nodes an ON an.id = a.node_id AND an.kind = 'switch'
JOIN ports b ON b.id = l.b_port_id JOIN nodes bn ON bn.id = b.node_id AND bn.kind = 'switch';

CREATE VIEW locations AS
SELECT a.address AS address, t.name AS tenant, w.name AS network, n.name AS endpoint, p.id AS port_id,
       h.name AS host, p.interface AS interface, h.tunnel_ip AS tunnel_ip
FROM (SELECT mac AS address, id AS port_id FROM ports WHERE mac IS NOT NULL
      UNION ALL SELECT ip, port_id FROM addresses) a
JOIN ports p ON p.id = a.port_id
JOIN nodes n ON n.id = p.node_id
JOIN networks w ON w.id = p.network_id
JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN phys_nodes h ON h.id = p.host_id;

CREATE VIEW label_meanings AS
SELECT l.label AS label, t.name AS tenant, w.name AS network,
       CASE WHEN l.port_id IS NOT NULL THEN 'port' WHEN l.node_id IS NOT NULL THEN 'flood'
            WHEN l.link_id IS NOT NULL THEN 'hop' ELSE 'freed' END AS kind,
       n.name AS name, p.number AS number, h.name AS host,
       (SELECT group_concat(x.name) FROM holders o JOIN phys_nodes x ON x.id = o.host_id
        WHERE o.network_id = l.network_id AND o.acked_revision < l.freed_revision) AS waits_for,
       l.network_id AS network_id
FROM labels l
LEFT JOIN networks w ON w.id = l.network_id
LEFT JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN ports p ON p.id = l.port_id
LEFT JOIN nodes n ON n.id = COALESCE(l.node_id, p.node_id)
LEFT JOIN phys_nodes h ON h.id = p.host_id
WHERE l.scope = 'tunnel';

CREATE VIEW host_networks AS
SELECT h.name AS host, t.name AS tenant, w.name AS network,
       (SELECT COUNT(*) FROM ports p WHERE p.host_id = h.id AND p.network_id = o.network_id) AS ports,
       o.left_revision IS NOT NULL AS leaving, o.network_id AS network_id
FROM holders o
JOIN phys_nodes h ON h.id = o.host_id
LEFT JOIN networks w ON w.id = o.network_id
LEFT JOIN tenants t ON t.id = w.tenant_id;

CREATE VIEW host_usage AS
SELECT h.name AS host, h.key_fingerprint IS NOT NULL AS enrolled, h.tunnel_ip AS tunnel_ip,
       (SELECT COUNT(*) FROM ports p WHERE p.host_id = h.id) AS ports,
       (SELECT COUNT(*) FROM holders o WHERE o.host_id = h.id) AS networks
FROM phys_nodes h
WHERE h.kind = 'host';

CREATE VIEW subnet_usage AS
SELECT t.name AS tenant, w.name AS network, n.name AS switch, s.prefix AS subnet, c.used AS used, c.free AS free
FROM subnets s
JOIN nodes n ON n.id = s.node_id
JOIN networks w ON w.id = s.network_id
JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN subnet_counts c ON c.network_id = s.network_id AND c.prefix = s.prefix;

CREATE VIEW label_usage AS
SELECT COUNT(*) - COUNT(freed_revision) AS used, COUNT(freed_revision) AS freed, 16777215 - COUNT(*) AS free
FROM labels WHERE scope = 'tunnel';

CREATE VIEW unconverged AS
SELECT t.name AS tenant, w.name AS network, u.state AS state, u.reason AS reason,
       v.revision AS revision, g.enforced_revision AS enforced_revision, u.network_id AS network_id
FROM (SELECT network_id, 'pending' AS state, 'not yet published: changes to ' || group_concat(DISTINCT table_name) AS reason
      FROM changes WHERE revision IS NULL GROUP BY network_id
      UNION ALL
      SELECT network_id, 'problem', problem FROM versions WHERE problem IS NOT NULL
      UNION ALL
      SELECT v.network_id, 'not enforced', COALESCE(NULLIF(g.waiting, ''), 'no controller has reported on this revision')
      FROM versions v LEFT JOIN progress g ON g.network_id = v.network_id
      WHERE COALESCE(g.enforced_revision, 0) < v.revision) u
LEFT JOIN networks w ON w.id = u.network_id
LEFT JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN versions v ON v.network_id = u.network_id
LEFT JOIN progress g ON g.network_id = u.network_id;

CREATE VIEW phys_link_names AS
SELECT l.id AS phys_link_id, an.name AS a_node, a.name AS a_port, bn.name AS b_node, b.name AS b_port
FROM phys_links l
JOIN phys_nodes an ON an.id = l.a_node_id LEFT JOIN phys_ports a ON a.id = l.a_port_id
JOIN phys_nodes bn ON bn.id = l.b_node_id LEFT JOIN phys_ports b ON b.id = l.b_port_id;

CREATE VIEW link_names AS
SELECT t.name AS tenant, w.name AS network, l.id AS link_id,
       an.name AS a_node, a.number AS a_port, bn.name AS b_node, b.number AS b_port, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN links l ON l.network_id = w.id
JOIN ports a ON a.id = l.a_port_id JOIN nodes an ON an.id = a.node_id
JOIN ports b ON b.id = l.b_port_id JOIN nodes bn ON bn.id = b.node_id;

CREATE VIEW placements AS
SELECT t.name AS tenant, w.name AS network, n.kind AS kind, n.name AS name, h.name AS phys_node, n.id AS node_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN nodes n ON n.network_id = w.id
JOIN node_map m ON m.node_id = n.id
JOIN phys_nodes h ON h.id = m.phys_node_id;

CREATE VIEW paths AS
SELECT k.tenant AS tenant, k.network AS network, k.link_id AS link_id, k.a_node AS a_node, k.b_node AS b_node, m.hop AS hop,
       x.name AS from_node, xp.name AS from_port, y.name AS to_node, yp.name AS to_port,
       m.label AS label, m.phys_link_id AS phys_link_id, k.network_id AS network_id
FROM link_names k
JOIN path_map m ON m.link_id = k.link_id
JOIN phys_nodes x ON x.id = m.from_node_id
JOIN phys_nodes y ON y.id = m.to_node_id
LEFT JOIN phys_links l ON l.id = m.phys_link_id
LEFT JOIN phys_ports xp ON xp.id = CASE WHEN l.a_node_id = x.id THEN l.a_port_id ELSE l.b_port_id END
LEFT JOIN phys_ports yp ON yp.id = CASE WHEN l.a_node_id = y.id THEN l.a_port_id ELSE l.b_port_id END;

CREATE VIEW link_tenants AS
SELECT k.a_node AS a_node, k.a_port AS a_port, k.b_node AS b_node, k.b_port AS b_port, t.name AS tenant, w.name AS network,
       r.paths AS paths, r.bandwidth AS reserved, r.phys_link_id AS phys_link_id, r.network_id AS network_id
FROM link_reservations r
JOIN phys_link_names k ON k.phys_link_id = r.phys_link_id
JOIN networks w ON w.id = r.network_id
JOIN tenants t ON t.id = w.tenant_id;

CREATE VIEW node_usage AS
SELECT h.name AS node, h.kind AS kind,
       CASE WHEN h.kind = 'switch' OR h.state = 'down' THEN h.state
            WHEN h.key_fingerprint IS NULL OR h.tunnel_ip IS NULL THEN 'unseen' ELSE 'up' END AS state,
       h.drained AS drained, COALESCE(r.networks, 0) AS networks, COALESCE(r.switches, 0) AS switches,
       COALESCE(r.rules, 0) AS used_rules, h.max_rules AS max_rules, COALESCE(r.cores, 0) AS used_cores, h.cores AS cores,
       COALESCE(r.bandwidth, 0) AS reserved, h.bandwidth AS bandwidth, h.id AS phys_node_id
FROM phys_nodes h
LEFT JOIN (SELECT phys_node_id, COUNT(*) AS networks, SUM(switches) AS switches, SUM(rules) AS rules, SUM(cores) AS cores,
                  SUM(bandwidth) AS bandwidth FROM node_reservations GROUP BY phys_node_id) r ON r.phys_node_id = h.id;

CREATE VIEW link_usage AS
SELECT k.a_node AS a_node, k.a_port AS a_port, k.b_node AS b_node, k.b_port AS b_port, l.drained AS drained,
       COALESCE(r.paths, 0) AS paths, COALESCE(r.bandwidth, 0) AS reserved, l.bandwidth AS bandwidth,
       (SELECT COUNT(*) FROM labels b WHERE b.scope = 'link:' || l.id) AS labels, l.id AS phys_link_id
FROM phys_links l
JOIN phys_link_names k ON k.phys_link_id = l.id
LEFT JOIN (SELECT phys_link_id, SUM(paths) AS paths, SUM(bandwidth) AS bandwidth
           FROM link_reservations GROUP BY phys_link_id) r ON r.phys_link_id = l.id;

CREATE VIEW broken_links AS
SELECT t.name AS tenant, w.name AS network, s.link_id AS link_id, k.a_node AS a_node, k.b_node AS b_node,
       s.reason AS reason, s.network_id AS network_id
FROM stranded s
JOIN networks w ON w.id = s.network_id
JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN link_names k ON k.link_id = s.link_id
WHERE s.state = 'broken';
