-- +goose NO TRANSACTION
-- +goose Up

-- These are the tables of ../sqlite, which says what they mean. MySQL commits each
-- statement of a migration, so every one must be safe to repeat.
--
-- Text takes the database's collation, which the store has made a binary one.
-- MySQL wants the names of checks to differ between tables, hence their numbers.

CREATE TABLE IF NOT EXISTS meta (
    id            INTEGER PRIMARY KEY CHECK (id = 1),
    database_id   VARCHAR(32) NOT NULL,
    restore_epoch BIGINT NOT NULL CHECK (restore_epoch >= 0),
    next_label    INTEGER NOT NULL CHECK (next_label BETWEEN 1 AND 16777215),
    revision      BIGINT NOT NULL,
    stamp         BIGINT NOT NULL
);
INSERT IGNORE INTO meta
VALUES (1, LEFT(SHA2(CONCAT(UUID(), RAND()), 256), 32), 0, 1, 1, CONV(LEFT(SHA2(CONCAT(UUID(), RAND()), 256), 15), 16, 10));

-- A controller locks this row before it writes. Nothing else touches it.
CREATE TABLE IF NOT EXISTS write_lock (
    id INTEGER PRIMARY KEY CHECK (id = 1)
);
INSERT IGNORE INTO write_lock VALUES (1);

CREATE TABLE IF NOT EXISTS authority (
    id       INTEGER PRIMARY KEY CHECK (id = 1),
    cert_pem TEXT NOT NULL CHECK (cert_pem <> ''),
    key_pem  TEXT NOT NULL CHECK (key_pem <> '')
);

CREATE TABLE IF NOT EXISTS tokens (
    id   BIGINT PRIMARY KEY AUTO_INCREMENT,
    hash VARCHAR(128) NOT NULL UNIQUE CHECK (hash <> ''),
    role VARCHAR(16) NOT NULL CHECK (role IN ('admin', 'host'))
);

-- The physical side.

CREATE TABLE IF NOT EXISTS phys_nodes (
    id              BIGINT PRIMARY KEY AUTO_INCREMENT,
    name            VARCHAR(255) NOT NULL UNIQUE,
    kind            VARCHAR(16) NOT NULL DEFAULT 'host' CHECK (kind IN ('host', 'switch')),
    key_fingerprint VARCHAR(128) CHECK (key_fingerprint <> ''),
    tunnel_ip       VARCHAR(45) UNIQUE,
    declared        BOOLEAN NOT NULL DEFAULT 0 CHECK (declared IN (0, 1)),
    dpid            VARCHAR(16) UNIQUE,
    max_rules       BIGINT CHECK (max_rules BETWEEN 1 AND 16777216),
    cores           BIGINT CHECK (cores BETWEEN 1 AND 1048576),
    bandwidth       BIGINT CHECK (bandwidth BETWEEN 1 AND 100000000000000),
    latency_ns      BIGINT CHECK (latency_ns BETWEEN 1 AND 60000000000),
    underlay        BOOLEAN NOT NULL DEFAULT 1 CHECK (underlay IN (0, 1)),
    drained         BOOLEAN NOT NULL DEFAULT 0 CHECK (drained IN (0, 1)),
    state           VARCHAR(16) NOT NULL DEFAULT 'unseen' CHECK (state IN ('unseen', 'up', 'down')),
    problem         VARCHAR(255),
    plain           BOOLEAN NOT NULL DEFAULT 0 CHECK (plain IN (0, 1)),
    port_numbers    MEDIUMTEXT,
    CONSTRAINT dpid_is_16_hex_digits_in_lower_case_1 CHECK (dpid REGEXP '^[0-9a-f]{16}$' AND dpid <> '0000000000000000'),
    CONSTRAINT only_a_switch_has_a_dpid CHECK (kind = 'switch' OR dpid IS NULL),
    CONSTRAINT only_a_host_has_cores_or_an_underlay CHECK (kind = 'host' OR COALESCE(cores, bandwidth, latency_ns) IS NULL),
    CONSTRAINT name_has_up_to_253_letters_digits_dots_dashes_or_underscores CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 253),
    CONSTRAINT tunnel_ip_is_four_numbers_to_255_without_leading_zeros CHECK (INSTR(tunnel_ip, ':') > 0 OR
        CONCAT(tunnel_ip, '.') REGEXP '^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])[.]){4}$'),
    CONSTRAINT tunnel_ip_is_ipv6_in_lower_case_and_in_its_shortest_form CHECK (INSTR(tunnel_ip, ':') = 0 OR
        CONCAT(':', tunnel_ip, ':') NOT REGEXP '[^0-9a-f:]|:0[^:]|[^:]{5}' AND tunnel_ip NOT REGEXP ':::|::.*::|(^|:)0::|::0(:|$)'
        AND (INSTR(tunnel_ip, '::') > 0 OR tunnel_ip REGEXP '^([^:]+:){7}[^:]+$' AND tunnel_ip NOT REGEXP '(^|:)0:0(:|$)')),
    CONSTRAINT tunnel_ip_is_unicast CHECK (
        tunnel_ip NOT IN ('0.0.0.0', '::') AND tunnel_ip NOT REGEXP '^(22[4-9][.]|23[0-9][.]|ff[^:][^:]:)')
);

CREATE TABLE IF NOT EXISTS phys_ports (
    id           BIGINT PRIMARY KEY AUTO_INCREMENT,
    phys_node_id BIGINT NOT NULL,
    name         VARCHAR(63) NOT NULL CHECK (name <> ''),
    edge         BOOLEAN NOT NULL DEFAULT 0 CHECK (edge IN (0, 1)),
    state        VARCHAR(16) NOT NULL DEFAULT 'unseen' CHECK (state IN ('unseen', 'up', 'down')),
    problem      VARCHAR(255),
    UNIQUE phys_port_of_node (phys_node_id, id),
    UNIQUE phys_port_name (phys_node_id, name),
    FOREIGN KEY (phys_node_id) REFERENCES phys_nodes (id)
);

CREATE TABLE IF NOT EXISTS phys_links (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    a_node_id  BIGINT NOT NULL,
    b_node_id  BIGINT NOT NULL,
    a_port_id  BIGINT UNIQUE,
    b_port_id  BIGINT UNIQUE,
    bandwidth  BIGINT CHECK (bandwidth BETWEEN 1 AND 100000000000000),
    latency_ns BIGINT CHECK (latency_ns BETWEEN 1 AND 60000000000),
    drained    BOOLEAN NOT NULL DEFAULT 0 CHECK (drained IN (0, 1)),
    declared   BOOLEAN NOT NULL DEFAULT 1 CHECK (declared IN (0, 1)),
    a_found    BOOLEAN NOT NULL DEFAULT 0 CHECK (a_found IN (0, 1)),
    b_found    BOOLEAN NOT NULL DEFAULT 0 CHECK (b_found IN (0, 1)),
    unplugged  BOOLEAN NOT NULL DEFAULT 0 CHECK (unplugged IN (0, 1)),
    CONSTRAINT phys_link_joins_two_nodes CHECK (a_node_id <> b_node_id),
    INDEX phys_links_by_a_node (a_node_id, a_port_id),
    INDEX phys_links_by_b_node (b_node_id, b_port_id),
    FOREIGN KEY (a_node_id) REFERENCES phys_nodes (id),
    FOREIGN KEY (b_node_id) REFERENCES phys_nodes (id),
    FOREIGN KEY (a_node_id, a_port_id) REFERENCES phys_ports (phys_node_id, id),
    FOREIGN KEY (b_node_id, b_port_id) REFERENCES phys_ports (phys_node_id, id)
);

-- The virtual side. Where network_id defaults to 0, a trigger fills it in from the row's parent.

CREATE TABLE IF NOT EXISTS tenants (
    id   BIGINT PRIMARY KEY AUTO_INCREMENT,
    name VARCHAR(255) NOT NULL UNIQUE,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_1 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63)
);

CREATE TABLE IF NOT EXISTS plugins (
    id        BIGINT PRIMARY KEY AUTO_INCREMENT,
    tenant_id BIGINT NOT NULL,
    name      VARCHAR(255) NOT NULL,
    digest    VARCHAR(64) NOT NULL CHECK (digest REGEXP '^[0-9a-f]{64}$'),
    size      BIGINT NOT NULL,
    module    LONGBLOB NOT NULL,
    CONSTRAINT size_is_that_of_the_module CHECK (size > 0 AND size = LENGTH(module)),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_2 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE plugin_name (tenant_id, name),
    INDEX plugins_by_digest (digest),
    FOREIGN KEY (tenant_id) REFERENCES tenants (id)
);

CREATE TABLE IF NOT EXISTS networks (
    id        BIGINT PRIMARY KEY AUTO_INCREMENT,
    tenant_id BIGINT NOT NULL,
    name      VARCHAR(255) NOT NULL,
    app       VARCHAR(255) NOT NULL DEFAULT 'default' CHECK (app <> ''),
    spread    BOOLEAN NOT NULL DEFAULT 0 CHECK (spread IN (0, 1)),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_3 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE network_name (tenant_id, name),
    FOREIGN KEY (tenant_id) REFERENCES tenants (id)
);

CREATE TABLE IF NOT EXISTS nodes (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL,
    kind       VARCHAR(16) NOT NULL DEFAULT 'endpoint' CHECK (kind IN ('switch', 'router', 'endpoint')),
    name       VARCHAR(255) NOT NULL,
    cores      INTEGER CHECK (cores BETWEEN 1 AND 1048576),
    dpid       VARCHAR(16),
    max_rules  INTEGER CHECK (max_rules BETWEEN 1 AND 16777216),
    pinned     BOOLEAN NOT NULL DEFAULT 0 CHECK (pinned IN (0, 1)),
    pinned_to  BIGINT,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_4 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    CONSTRAINT dpid_is_16_hex_digits_in_lower_case CHECK (dpid REGEXP '^[0-9a-f]{16}$' AND dpid <> '0000000000000000'),
    CONSTRAINT only_a_switch_has_a_dpid_or_a_quota CHECK (kind = 'switch' OR dpid IS NULL AND max_rules IS NULL),
    CONSTRAINT only_a_switch_is_pinned CHECK (kind = 'switch' OR pinned = 0 AND pinned_to IS NULL),
    CONSTRAINT only_an_endpoint_has_cores CHECK (kind = 'endpoint' OR cores IS NULL),
    UNIQUE node_in_network (network_id, id),
    UNIQUE node_name (network_id, kind, name),
    UNIQUE node_dpid (network_id, dpid),
    INDEX nodes_by_pinned_to (pinned_to),
    FOREIGN KEY (pinned_to) REFERENCES phys_nodes (id),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS ports (
    id            BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id    BIGINT NOT NULL DEFAULT 0,
    node_id       BIGINT NOT NULL,
    number        BIGINT CHECK (number BETWEEN 1 AND 4294967040),
    enabled       BOOLEAN NOT NULL DEFAULT 1 CHECK (enabled IN (0, 1)),
    connect_to    BIGINT CHECK (connect_to > 0),
    mac           VARCHAR(17),
    port_security BOOLEAN NOT NULL DEFAULT 1 CHECK (port_security IN (0, 1)),
    auto_ip       BOOLEAN NOT NULL DEFAULT 1 CHECK (auto_ip IN (0, 1)),
    host_id       BIGINT,
    interface     VARCHAR(15) CHECK (interface <> ''),
    CONSTRAINT mac_is_unicast_in_lower_case_with_colons CHECK (
        mac REGEXP '^[0-9a-f][02468ace](:[0-9a-f]{2}){5}$' AND mac <> '00:00:00:00:00:00'),
    UNIQUE port_in_network (network_id, id),
    UNIQUE port_number (network_id, node_id, number),
    UNIQUE port_mac (network_id, mac),
    UNIQUE port_interface (host_id, interface),
    FOREIGN KEY (network_id, node_id) REFERENCES nodes (network_id, id),
    FOREIGN KEY (host_id) REFERENCES phys_nodes (id)
);

CREATE TABLE IF NOT EXISTS links (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    a_port_id  BIGINT NOT NULL,
    b_port_id  BIGINT NOT NULL,
    bandwidth      BIGINT CHECK (bandwidth BETWEEN 1 AND 100000000000000),
    max_latency_ns BIGINT CHECK (max_latency_ns BETWEEN 1 AND 60000000000),
    CONSTRAINT link_has_two_ports CHECK (a_port_id <> b_port_id),
    UNIQUE link_a_port (network_id, a_port_id),
    UNIQUE link_b_port (network_id, b_port_id),
    FOREIGN KEY (network_id, a_port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, b_port_id) REFERENCES ports (network_id, id)
);

CREATE TABLE IF NOT EXISTS subnets (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    node_id    BIGINT NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    CONSTRAINT prefix_is_an_address_in_lower_case_a_slash_and_a_length CHECK (
        prefix REGEXP '/[0-9]' AND prefix NOT REGEXP '[^0-9a-f.:/]'),
    UNIQUE subnet_prefix (network_id, prefix),
    INDEX subnets_by_node (network_id, node_id),
    FOREIGN KEY (network_id, node_id) REFERENCES nodes (network_id, id)
);

CREATE TABLE IF NOT EXISTS addresses (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    ip         VARCHAR(45) NOT NULL,
    allocated  BOOLEAN NOT NULL DEFAULT 0 CHECK (allocated IN (0, 1)),
    CONSTRAINT ip_is_four_numbers_to_255_without_leading_zeros CHECK (INSTR(ip, ':') > 0 OR
        CONCAT(ip, '.') REGEXP '^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])[.]){4}$'),
    CONSTRAINT ip_is_ipv6_in_lower_case_and_in_its_shortest_form CHECK (INSTR(ip, ':') = 0 OR
        CONCAT(':', ip, ':') NOT REGEXP '[^0-9a-f:]|:0[^:]|[^:]{5}' AND ip NOT REGEXP ':::|::.*::|(^|:)0::|::0(:|$)'
        AND (INSTR(ip, '::') > 0 OR ip REGEXP '^([^:]+:){7}[^:]+$' AND ip NOT REGEXP '(^|:)0:0(:|$)')),
    UNIQUE address_ip (network_id, ip),
    INDEX addresses_by_port (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

-- The mappings between the two sides.

CREATE TABLE IF NOT EXISTS node_map (
    node_id      BIGINT PRIMARY KEY,
    phys_node_id BIGINT NOT NULL,
    INDEX node_map_by_phys_node (phys_node_id),
    FOREIGN KEY (node_id) REFERENCES nodes (id),
    FOREIGN KEY (phys_node_id) REFERENCES phys_nodes (id)
);

CREATE TABLE IF NOT EXISTS port_map (
    port_id      BIGINT PRIMARY KEY,
    phys_port_id BIGINT NOT NULL UNIQUE,
    FOREIGN KEY (port_id) REFERENCES ports (id),
    FOREIGN KEY (phys_port_id) REFERENCES phys_ports (id)
);

CREATE TABLE IF NOT EXISTS path_map (
    link_id      BIGINT NOT NULL,
    hop          INTEGER NOT NULL CHECK (hop >= 0),
    phys_link_id BIGINT,
    from_node_id BIGINT NOT NULL,
    to_node_id   BIGINT NOT NULL,
    label        INTEGER NOT NULL CHECK (label BETWEEN 1 AND 16777215),
    PRIMARY KEY (link_id, hop),
    INDEX path_map_by_phys_link (phys_link_id),
    INDEX path_map_by_from_node (from_node_id),
    INDEX path_map_by_to_node (to_node_id),
    FOREIGN KEY (link_id) REFERENCES links (id),
    FOREIGN KEY (phys_link_id) REFERENCES phys_links (id),
    FOREIGN KEY (from_node_id) REFERENCES phys_nodes (id),
    FOREIGN KEY (to_node_id) REFERENCES phys_nodes (id)
);

-- What has been published.

CREATE TABLE IF NOT EXISTS versions (
    network_id BIGINT PRIMARY KEY,
    revision   BIGINT NOT NULL,
    stamp      BIGINT NOT NULL,
    problem    MEDIUMTEXT,
    body       LONGBLOB NOT NULL
);

CREATE TABLE IF NOT EXISTS labels (
    scope          VARCHAR(63) NOT NULL DEFAULT 'tunnel',
    label          INTEGER NOT NULL CHECK (label BETWEEN 1 AND 16777215),
    network_id     BIGINT NOT NULL,
    port_id        BIGINT,
    node_id        BIGINT,
    link_id        BIGINT,
    hop            INTEGER,
    freed_revision BIGINT,
    CONSTRAINT label_names_a_port_a_flood_set_or_a_hop_or_is_freed CHECK (
        (port_id IS NOT NULL) + (node_id IS NOT NULL) + (link_id IS NOT NULL) + (freed_revision IS NOT NULL) = 1),
    CONSTRAINT label_on_a_physical_link_is_a_vlan_id CHECK (scope = 'tunnel' OR label <= 4094),
    PRIMARY KEY (scope, label),
    INDEX labels_by_network (network_id, port_id, node_id, freed_revision)
);

CREATE TABLE IF NOT EXISTS holders (
    network_id     BIGINT NOT NULL,
    host_id        BIGINT NOT NULL,
    acked_revision BIGINT NOT NULL,
    left_revision  BIGINT,
    PRIMARY KEY (network_id, host_id),
    INDEX holders_by_host (host_id)
);

CREATE TABLE IF NOT EXISTS node_reservations (
    phys_node_id BIGINT NOT NULL,
    network_id   BIGINT NOT NULL,
    switches     BIGINT NOT NULL,
    rules        BIGINT NOT NULL,
    cores        BIGINT NOT NULL,
    bandwidth    BIGINT NOT NULL,
    PRIMARY KEY (phys_node_id, network_id),
    INDEX node_reservations_by_network (network_id)
);

CREATE TABLE IF NOT EXISTS link_reservations (
    phys_link_id BIGINT NOT NULL,
    network_id   BIGINT NOT NULL,
    paths        BIGINT NOT NULL,
    bandwidth    BIGINT NOT NULL,
    PRIMARY KEY (phys_link_id, network_id),
    INDEX link_reservations_by_network (network_id)
);

CREATE TABLE IF NOT EXISTS stranded (
    network_id BIGINT NOT NULL,
    link_id    BIGINT NOT NULL,
    state      VARCHAR(16) NOT NULL CHECK (state IN ('broken', 'stuck', 'refused')),
    reason     TEXT NOT NULL,
    PRIMARY KEY (network_id, link_id, state)
);

CREATE TABLE IF NOT EXISTS frozen_ports (
    network_id BIGINT NOT NULL,
    port_id    BIGINT NOT NULL,
    host_id    BIGINT NOT NULL,
    interface  VARCHAR(15),
    PRIMARY KEY (network_id, port_id),
    INDEX frozen_ports_by_host (host_id, interface)
);

CREATE TABLE IF NOT EXISTS subnet_counts (
    network_id BIGINT NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    used       BIGINT NOT NULL,
    free       BIGINT,
    PRIMARY KEY (network_id, prefix)
);

CREATE TABLE IF NOT EXISTS progress (
    network_id        BIGINT PRIMARY KEY,
    enforced_revision BIGINT NOT NULL,
    waiting           MEDIUMTEXT NOT NULL
);

-- The log.

CREATE TABLE IF NOT EXISTS changes (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    revision   BIGINT,
    network_id BIGINT,
    table_name VARCHAR(32) NOT NULL,
    row_id     BIGINT NOT NULL,
    INDEX changes_pending (revision, network_id)
);

CREATE TABLE IF NOT EXISTS revisions (
    revision BIGINT PRIMARY KEY,
    stamp    BIGINT NOT NULL,
    networks MEDIUMTEXT NOT NULL,
    hosts    MEDIUMTEXT NOT NULL,
    fabric   BOOLEAN NOT NULL DEFAULT 0
);
INSERT IGNORE INTO revisions SELECT revision, stamp, '', '', 0 FROM meta;

-- Views, for people.

-- The views are read-only, or setting an endpoint's host would rename the host.
-- TEMPTABLE does that, but an UPDATE that finds its row through such a view scans and
-- locks its whole table. So the first four read from derived tables instead.
CREATE OR REPLACE VIEW network_names AS
SELECT t.name AS tenant, w.name AS network, w.id AS network_id
FROM (SELECT * FROM tenants) t
JOIN (SELECT * FROM networks) w ON w.tenant_id = t.id;

CREATE OR REPLACE VIEW node_names AS
SELECT t.name AS tenant, w.name AS network, n.kind AS kind, n.name AS name, n.id AS node_id, w.id AS network_id
FROM (SELECT * FROM tenants) t
JOIN (SELECT * FROM networks) w ON w.tenant_id = t.id
JOIN (SELECT * FROM nodes) n ON n.network_id = w.id;

CREATE OR REPLACE VIEW endpoints AS
SELECT t.name AS tenant, w.name AS network, n.name AS name, p.id AS port_id,
       h.name AS host, p.mac AS mac, p.interface AS interface, p.enabled AS enabled,
       (SELECT GROUP_CONCAT(a.ip) FROM addresses a
        WHERE a.network_id = p.network_id AND a.port_id = p.id) AS ips,
       (SELECT l.label FROM labels l
        WHERE l.network_id = p.network_id AND l.port_id = p.id AND l.scope = 'tunnel') AS label,
       p.number AS number, n.id AS node_id, w.id AS network_id
FROM (SELECT * FROM tenants) t
JOIN (SELECT * FROM networks) w ON w.tenant_id = t.id
JOIN (SELECT * FROM nodes) n ON n.network_id = w.id AND n.kind = 'endpoint'
JOIN (SELECT * FROM ports) p ON p.network_id = w.id AND p.node_id = n.id
LEFT JOIN (SELECT * FROM phys_nodes) h ON h.id = p.host_id;

CREATE OR REPLACE VIEW switch_links AS
SELECT t.name AS tenant, w.name AS network, l.id AS link_id,
       an.name AS a_switch, a.number AS a_port, a.id AS a_port_id,
       bn.name AS b_switch, b.number AS b_port, b.id AS b_port_id,
       a.enabled AND b.enabled AS enabled
FROM (SELECT * FROM tenants) t
JOIN (SELECT * FROM networks) w ON w.tenant_id = t.id
JOIN (SELECT * FROM links) l ON l.network_id = w.id
JOIN (SELECT * FROM ports) a ON a.id = l.a_port_id JOIN (SELECT * FROM nodes) an ON an.id = a.node_id AND an.kind = 'switch'
JOIN (SELECT * FROM ports) b ON b.id = l.b_port_id JOIN (SELECT * FROM nodes) bn ON bn.id = b.node_id AND bn.kind = 'switch';

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW locations AS
SELECT a.address AS address, t.name AS tenant, w.name AS network, n.name AS endpoint, p.id AS port_id,
       h.name AS host, p.interface AS interface, h.tunnel_ip AS tunnel_ip
FROM (SELECT mac AS address, id AS port_id FROM ports WHERE mac IS NOT NULL
      UNION ALL SELECT ip, port_id FROM addresses) a
JOIN ports p ON p.id = a.port_id
JOIN nodes n ON n.id = p.node_id
JOIN networks w ON w.id = p.network_id
JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN phys_nodes h ON h.id = p.host_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW label_meanings AS
SELECT l.label AS label, t.name AS tenant, w.name AS network,
       CASE WHEN l.port_id IS NOT NULL THEN 'port' WHEN l.node_id IS NOT NULL THEN 'flood'
            WHEN l.link_id IS NOT NULL THEN 'hop' ELSE 'freed' END AS kind,
       n.name AS name, p.number AS number, h.name AS host,
       (SELECT GROUP_CONCAT(x.name) FROM holders o JOIN phys_nodes x ON x.id = o.host_id
        WHERE o.network_id = l.network_id AND o.acked_revision < l.freed_revision) AS waits_for,
       l.network_id AS network_id
FROM labels l
LEFT JOIN networks w ON w.id = l.network_id
LEFT JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN ports p ON p.id = l.port_id
LEFT JOIN nodes n ON n.id = COALESCE(l.node_id, p.node_id)
LEFT JOIN phys_nodes h ON h.id = p.host_id
WHERE l.scope = 'tunnel';

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW host_networks AS
SELECT h.name AS host, t.name AS tenant, w.name AS network,
       (SELECT COUNT(*) FROM ports p WHERE p.host_id = h.id AND p.network_id = o.network_id) AS ports,
       o.left_revision IS NOT NULL AS leaving, o.network_id AS network_id
FROM holders o
JOIN phys_nodes h ON h.id = o.host_id
LEFT JOIN networks w ON w.id = o.network_id
LEFT JOIN tenants t ON t.id = w.tenant_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW host_usage AS
SELECT h.name AS host, h.key_fingerprint IS NOT NULL AS enrolled, h.tunnel_ip AS tunnel_ip,
       (SELECT COUNT(*) FROM ports p WHERE p.host_id = h.id) AS ports,
       (SELECT COUNT(*) FROM holders o WHERE o.host_id = h.id) AS networks
FROM phys_nodes h
WHERE h.kind = 'host';

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW subnet_usage AS
SELECT t.name AS tenant, w.name AS network, n.name AS switch, s.prefix AS subnet, c.used AS used, c.free AS free
FROM subnets s
JOIN nodes n ON n.id = s.node_id
JOIN networks w ON w.id = s.network_id
JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN subnet_counts c ON c.network_id = s.network_id AND c.prefix = s.prefix;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW label_usage AS
SELECT COUNT(*) - COUNT(freed_revision) AS used, COUNT(freed_revision) AS freed, 16777215 - COUNT(*) AS free
FROM labels WHERE scope = 'tunnel';

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW unconverged AS
SELECT t.name AS tenant, w.name AS network, u.state AS state, u.reason AS reason,
       v.revision AS revision, g.enforced_revision AS enforced_revision, u.network_id AS network_id
FROM (SELECT network_id, 'pending' AS state, CONCAT('not yet published: changes to ', GROUP_CONCAT(DISTINCT table_name)) AS reason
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

CREATE OR REPLACE VIEW phys_link_names AS
SELECT l.id AS phys_link_id, an.name AS a_node, a.name AS a_port, bn.name AS b_node, b.name AS b_port
FROM (SELECT * FROM phys_links) l
JOIN (SELECT * FROM phys_nodes) an ON an.id = l.a_node_id LEFT JOIN (SELECT * FROM phys_ports) a ON a.id = l.a_port_id
JOIN (SELECT * FROM phys_nodes) bn ON bn.id = l.b_node_id LEFT JOIN (SELECT * FROM phys_ports) b ON b.id = l.b_port_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW link_names AS
SELECT t.name AS tenant, w.name AS network, l.id AS link_id,
       an.name AS a_node, a.number AS a_port, bn.name AS b_node, b.number AS b_port, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN links l ON l.network_id = w.id
JOIN ports a ON a.id = l.a_port_id JOIN nodes an ON an.id = a.node_id
JOIN ports b ON b.id = l.b_port_id JOIN nodes bn ON bn.id = b.node_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW placements AS
SELECT t.name AS tenant, w.name AS network, n.kind AS kind, n.name AS name, h.name AS phys_node, n.id AS node_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN nodes n ON n.network_id = w.id
JOIN node_map m ON m.node_id = n.id
JOIN phys_nodes h ON h.id = m.phys_node_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW paths AS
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

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW link_tenants AS
SELECT k.a_node AS a_node, k.a_port AS a_port, k.b_node AS b_node, k.b_port AS b_port, t.name AS tenant, w.name AS network,
       r.paths AS paths, r.bandwidth AS reserved, r.phys_link_id AS phys_link_id, r.network_id AS network_id
FROM link_reservations r
JOIN phys_link_names k ON k.phys_link_id = r.phys_link_id
JOIN networks w ON w.id = r.network_id
JOIN tenants t ON t.id = w.tenant_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW node_usage AS
SELECT h.name AS node, h.kind AS kind,
       CASE WHEN h.kind = 'switch' OR h.state = 'down' THEN h.state
            WHEN h.key_fingerprint IS NULL OR h.tunnel_ip IS NULL THEN 'unseen' ELSE 'up' END AS state,
       h.drained AS drained, COALESCE(r.networks, 0) AS networks, COALESCE(r.switches, 0) AS switches,
       COALESCE(r.rules, 0) AS used_rules, h.max_rules AS max_rules, COALESCE(r.cores, 0) AS used_cores, h.cores AS cores,
       COALESCE(r.bandwidth, 0) AS reserved, h.bandwidth AS bandwidth, h.id AS phys_node_id
FROM phys_nodes h
LEFT JOIN (SELECT phys_node_id, COUNT(*) AS networks, SUM(switches) AS switches, SUM(rules) AS rules, SUM(cores) AS cores,
                  SUM(bandwidth) AS bandwidth FROM node_reservations GROUP BY phys_node_id) r ON r.phys_node_id = h.id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW link_usage AS
SELECT k.a_node AS a_node, k.a_port AS a_port, k.b_node AS b_node, k.b_port AS b_port, l.drained AS drained,
       COALESCE(r.paths, 0) AS paths, COALESCE(r.bandwidth, 0) AS reserved, l.bandwidth AS bandwidth,
       (SELECT COUNT(*) FROM labels b WHERE b.scope = CONCAT('link:', l.id)) AS labels, l.id AS phys_link_id
FROM phys_links l
JOIN phys_link_names k ON k.phys_link_id = l.id
LEFT JOIN (SELECT phys_link_id, SUM(paths) AS paths, SUM(bandwidth) AS bandwidth
           FROM link_reservations GROUP BY phys_link_id) r ON r.phys_link_id = l.id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW broken_links AS
SELECT t.name AS tenant, w.name AS network, s.link_id AS link_id, k.a_node AS a_node, k.b_node AS b_node,
       s.reason AS reason, s.network_id AS network_id
FROM stranded s
JOIN networks w ON w.id = s.network_id
JOIN tenants t ON t.id = w.tenant_id
LEFT JOIN link_names k ON k.link_id = s.link_id
WHERE s.state = 'broken';
