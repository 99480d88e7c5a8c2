-- +goose Up

-- Triggers log every write, whoever makes it. The revision is meta.writing_revision,
-- which only a publishing transaction sets: anyone else's changes are pending.
--
-- The sqlite3 shell leaves foreign keys off, and MySQL fires no trigger for a
-- cascaded delete. So triggers also check references, and delete a row's parts.
-- REPLACE fires no delete trigger for the row that it removes, so the triggers
-- named *_replace log a row that may be about to go.

-- tenants
-- +goose StatementBegin
CREATE TRIGGER tenants_replace BEFORE INSERT ON tenants WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT w.id, 'tenants', t.id FROM tenants t JOIN networks w ON w.tenant_id = t.id WHERE t.name = NEW.name OR t.id = NEW.id;
END;
CREATE TRIGGER tenants_insert AFTER INSERT ON tenants BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'tenants', NEW.id);
END;
CREATE TRIGGER tenants_update AFTER UPDATE ON tenants BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id: delete it and insert another')
    WHERE NEW.id <> OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'tenants', NEW.id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    SELECT (SELECT writing_revision FROM meta), id, 'tenants', NEW.id FROM networks WHERE tenant_id = NEW.id;
END;
CREATE TRIGGER tenants_delete BEFORE DELETE ON tenants BEGIN
    SELECT RAISE(ABORT, 'the tenant still has networks: delete them first')
    FROM networks WHERE tenant_id = OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'tenants', OLD.id);
    DELETE FROM plugins WHERE tenant_id = OLD.id;
END;
-- +goose StatementEnd

-- plugins: a change is logged once more for each network that names the plugin.
-- +goose StatementBegin
CREATE TRIGGER plugins_check_insert BEFORE INSERT ON plugins BEGIN
    SELECT RAISE(ABORT, 'plugins.tenant_id must be the id of a row of tenants')
    WHERE NOT EXISTS (SELECT 1 FROM tenants WHERE id = NEW.tenant_id);
END;
CREATE TRIGGER plugins_check_update BEFORE UPDATE OF tenant_id ON plugins BEGIN
    SELECT RAISE(ABORT, 'plugins.tenant_id must be the id of a row of tenants')
    WHERE NOT EXISTS (SELECT 1 FROM tenants WHERE id = NEW.tenant_id);
END;
CREATE TRIGGER plugins_insert AFTER INSERT ON plugins BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'plugins', NEW.id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    SELECT (SELECT writing_revision FROM meta), id, 'plugins', NEW.id FROM networks
    WHERE tenant_id = NEW.tenant_id AND app = 'wasm:' || NEW.name;
END;
CREATE TRIGGER plugins_update AFTER UPDATE ON plugins BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'plugins', NEW.id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    SELECT (SELECT writing_revision FROM meta), id, 'plugins', NEW.id FROM networks
    WHERE tenant_id = NEW.tenant_id AND app = 'wasm:' || NEW.name OR tenant_id = OLD.tenant_id AND app = 'wasm:' || OLD.name;
END;
CREATE TRIGGER plugins_delete BEFORE DELETE ON plugins BEGIN
    SELECT RAISE(ABORT, 'a network runs the plugin: give it another app first')
    FROM networks WHERE tenant_id = OLD.tenant_id AND app = 'wasm:' || OLD.name;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'plugins', OLD.id);
END;
-- +goose StatementEnd

-- networks
-- +goose StatementBegin
CREATE TRIGGER networks_check_insert BEFORE INSERT ON networks BEGIN
    SELECT RAISE(ABORT, 'networks.tenant_id must be the id of a row of tenants')
    WHERE NOT EXISTS (SELECT 1 FROM tenants WHERE id = NEW.tenant_id);
END;
CREATE TRIGGER networks_check_update BEFORE UPDATE OF tenant_id ON networks BEGIN
    SELECT RAISE(ABORT, 'networks.tenant_id must be the id of a row of tenants')
    WHERE NOT EXISTS (SELECT 1 FROM tenants WHERE id = NEW.tenant_id);
END;
CREATE TRIGGER networks_replace BEFORE INSERT ON networks WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT id, 'networks', id FROM networks WHERE tenant_id = NEW.tenant_id AND name = NEW.name;
END;
CREATE TRIGGER networks_insert AFTER INSERT ON networks BEGIN
    SELECT RAISE(ABORT, 'a network needs an id above zero: leave it out')
    WHERE NEW.id < 1;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.id, 'networks', NEW.id);
END;
CREATE TRIGGER networks_update AFTER UPDATE ON networks BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id: delete it and insert another')
    WHERE NEW.id <> OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.id, 'networks', NEW.id);
END;
CREATE TRIGGER networks_delete BEFORE DELETE ON networks BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.id, 'networks', OLD.id);
    DELETE FROM nodes WHERE network_id = OLD.id;
END;
-- +goose StatementEnd

-- nodes: a deleted one takes along the switches' ports that it was linked to.
-- +goose StatementBegin
CREATE TRIGGER nodes_check_insert BEFORE INSERT ON nodes BEGIN
    SELECT RAISE(ABORT, 'nodes.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
    SELECT RAISE(ABORT, 'nodes.pinned_to must be the id of a row of phys_nodes')
    WHERE NEW.pinned_to IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.pinned_to);
END;
CREATE TRIGGER nodes_check_update BEFORE UPDATE OF network_id, pinned_to ON nodes BEGIN
    SELECT RAISE(ABORT, 'nodes.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
    SELECT RAISE(ABORT, 'nodes.pinned_to must be the id of a row of phys_nodes')
    WHERE NEW.pinned_to IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.pinned_to);
END;
CREATE TRIGGER nodes_insert AFTER INSERT ON nodes BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'nodes', NEW.id);
END;
CREATE TRIGGER nodes_update AFTER UPDATE ON nodes BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'nodes', NEW.id);
END;
CREATE TRIGGER nodes_delete BEFORE DELETE ON nodes BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'nodes', OLD.id);
    DELETE FROM ports WHERE id IN (
        SELECT l.b_port_id FROM ports p CROSS JOIN links l ON l.network_id = p.network_id AND l.a_port_id = p.id
        WHERE p.network_id = OLD.network_id AND p.node_id = OLD.id
        UNION ALL
        SELECT l.a_port_id FROM ports p CROSS JOIN links l ON l.network_id = p.network_id AND l.b_port_id = p.id
        WHERE p.network_id = OLD.network_id AND p.node_id = OLD.id)
    AND (SELECT kind FROM nodes WHERE id = ports.node_id) = 'switch';
    DELETE FROM ports WHERE network_id = OLD.network_id AND node_id = OLD.id;
    DELETE FROM subnets WHERE network_id = OLD.network_id AND node_id = OLD.id;
    DELETE FROM node_map WHERE node_id = OLD.id;
END;
-- +goose StatementEnd

-- ports
-- +goose StatementBegin
CREATE TRIGGER ports_check_insert BEFORE INSERT ON ports BEGIN
    SELECT RAISE(ABORT, 'ports.node_id must be the id of a row of nodes in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'ports.host_id must be the id of a row of phys_nodes')
    WHERE NEW.host_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.host_id);
END;
CREATE TRIGGER ports_check_update BEFORE UPDATE OF node_id, host_id ON ports BEGIN
    SELECT RAISE(ABORT, 'ports.node_id must be the id of a row of nodes in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'ports.host_id must be the id of a row of phys_nodes')
    WHERE NEW.host_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.host_id);
END;
CREATE TRIGGER ports_replace BEFORE INSERT ON ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'ports', id FROM ports WHERE host_id = NEW.host_id AND interface = NEW.interface AND id <> NEW.id;
END;
CREATE TRIGGER ports_replace_update BEFORE UPDATE OF host_id, interface ON ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'ports', id FROM ports WHERE host_id = NEW.host_id AND interface = NEW.interface AND id <> NEW.id;
END;
CREATE TRIGGER ports_insert AFTER INSERT ON ports WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'ports', NEW.id);
END;
CREATE TRIGGER ports_fill AFTER INSERT ON ports WHEN NEW.network_id IS NULL BEGIN
    UPDATE ports SET network_id = (SELECT network_id FROM nodes WHERE id = NEW.node_id) WHERE id = NEW.id;
    DELETE FROM ports WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER ports_update AFTER UPDATE ON ports BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'ports', NEW.id);
END;
CREATE TRIGGER ports_delete BEFORE DELETE ON ports BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'ports', OLD.id);
    DELETE FROM links WHERE network_id = OLD.network_id AND a_port_id = OLD.id;
    DELETE FROM links WHERE network_id = OLD.network_id AND b_port_id = OLD.id;
    DELETE FROM addresses WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM port_map WHERE port_id = OLD.id;
END;
-- A port that moves loses its mappings at once, so that none is ever stale.
CREATE TRIGGER ports_move AFTER UPDATE OF host_id, interface ON ports
WHEN OLD.host_id IS NOT NEW.host_id OR OLD.interface IS NOT NEW.interface BEGIN
    DELETE FROM port_map WHERE port_id = OLD.id;
    DELETE FROM node_map WHERE node_id = OLD.node_id AND OLD.host_id IS NOT NEW.host_id;
END;
-- +goose StatementEnd

-- links
-- +goose StatementBegin
CREATE TRIGGER links_check_insert BEFORE INSERT ON links BEGIN
    SELECT RAISE(ABORT, 'links.a_port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.a_port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'links.b_port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.b_port_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.a_port_id));
END;
CREATE TRIGGER links_check_update BEFORE UPDATE OF a_port_id, b_port_id ON links BEGIN
    SELECT RAISE(ABORT, 'links.a_port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.a_port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'links.b_port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.b_port_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.a_port_id));
END;
CREATE TRIGGER links_insert AFTER INSERT ON links WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'links', NEW.id);
END;
CREATE TRIGGER links_fill AFTER INSERT ON links WHEN NEW.network_id IS NULL BEGIN
    UPDATE links SET network_id = (SELECT network_id FROM ports WHERE id = NEW.a_port_id) WHERE id = NEW.id;
    DELETE FROM links WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER links_update AFTER UPDATE ON links BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'links', NEW.id);
END;
CREATE TRIGGER links_delete BEFORE DELETE ON links BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'links', OLD.id);
    DELETE FROM path_map WHERE link_id = OLD.id;
END;
-- +goose StatementEnd

-- subnets
-- +goose StatementBegin
CREATE TRIGGER subnets_check_insert BEFORE INSERT ON subnets BEGIN
    SELECT RAISE(ABORT, 'subnets.node_id must be the id of a row of nodes in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER subnets_check_update BEFORE UPDATE OF node_id ON subnets BEGIN
    SELECT RAISE(ABORT, 'subnets.node_id must be the id of a row of nodes in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER subnets_insert AFTER INSERT ON subnets WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'subnets', NEW.id);
END;
CREATE TRIGGER subnets_fill AFTER INSERT ON subnets WHEN NEW.network_id IS NULL BEGIN
    UPDATE subnets SET network_id = (SELECT network_id FROM nodes WHERE id = NEW.node_id) WHERE id = NEW.id;
    DELETE FROM subnets WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER subnets_update AFTER UPDATE ON subnets BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'subnets', NEW.id);
END;
CREATE TRIGGER subnets_delete BEFORE DELETE ON subnets BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'subnets', OLD.id);
END;
-- +goose StatementEnd

-- addresses
-- +goose StatementBegin
CREATE TRIGGER addresses_check_insert BEFORE INSERT ON addresses BEGIN
    SELECT RAISE(ABORT, 'addresses.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER addresses_check_update BEFORE UPDATE OF port_id ON addresses BEGIN
    SELECT RAISE(ABORT, 'addresses.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER addresses_insert AFTER INSERT ON addresses WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'addresses', NEW.id);
END;
CREATE TRIGGER addresses_fill AFTER INSERT ON addresses WHEN NEW.network_id IS NULL BEGIN
    UPDATE addresses SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM addresses WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER addresses_update AFTER UPDATE ON addresses BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'addresses', NEW.id);
END;
CREATE TRIGGER addresses_delete BEFORE DELETE ON addresses BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'addresses', OLD.id);
END;
-- An address that someone has changed is one that someone chose.
CREATE TRIGGER addresses_choose AFTER UPDATE OF ip, port_id ON addresses
WHEN NEW.allocated AND (NEW.ip <> OLD.ip OR NEW.port_id <> OLD.port_id) BEGIN
    UPDATE addresses SET allocated = 0 WHERE id = NEW.id;
END;
-- +goose StatementEnd

-- phys_nodes: a change is logged once more for each network on the host. Publishing
-- finds those that only have a switch or a path there, as it does for a link.
-- +goose StatementBegin
CREATE TRIGGER phys_nodes_replace BEFORE INSERT ON phys_nodes WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    UPDATE phys_nodes SET kind = kind WHERE id = NEW.id OR name = NEW.name OR tunnel_ip = NEW.tunnel_ip OR dpid = NEW.dpid;
END;
CREATE TRIGGER phys_nodes_replace_update BEFORE UPDATE OF name, tunnel_ip, dpid ON phys_nodes WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    UPDATE phys_nodes SET kind = kind WHERE id <> OLD.id AND (name = NEW.name OR tunnel_ip = NEW.tunnel_ip OR dpid = NEW.dpid);
END;
CREATE TRIGGER phys_nodes_insert AFTER INSERT ON phys_nodes BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'phys_nodes', NEW.id);
END;
CREATE TRIGGER phys_nodes_update AFTER UPDATE ON phys_nodes BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id: delete it and insert another')
    WHERE NEW.id <> OLD.id;
    SELECT RAISE(ABORT, 'an enrolled host has its name in its certificate: set key_fingerprint to NULL too')
    WHERE NEW.name <> OLD.name AND NEW.key_fingerprint = OLD.key_fingerprint;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'phys_nodes', NEW.id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    SELECT (SELECT writing_revision FROM meta), network_id, 'phys_nodes', NEW.id FROM (
        SELECT network_id FROM ports WHERE host_id = NEW.id
        UNION SELECT network_id FROM holders WHERE host_id = NEW.id
        UNION SELECT network_id FROM frozen_ports WHERE host_id = NEW.id)
    WHERE (SELECT writing_revision FROM meta) IS NULL
    OR NEW.name <> OLD.name OR NEW.key_fingerprint IS NOT OLD.key_fingerprint OR NEW.tunnel_ip IS NOT OLD.tunnel_ip;
END;
CREATE TRIGGER phys_nodes_delete BEFORE DELETE ON phys_nodes BEGIN
    SELECT RAISE(ABORT, 'endpoints still name the host: move them first')
    FROM ports WHERE host_id = OLD.id;
    SELECT RAISE(ABORT, 'switches are still pinned to the node: change their pinned_to first')
    FROM nodes WHERE pinned_to = OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'phys_nodes', OLD.id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    SELECT (SELECT writing_revision FROM meta), network_id, 'phys_nodes', OLD.id FROM (
        SELECT network_id FROM ports WHERE host_id = OLD.id
        UNION SELECT network_id FROM holders WHERE host_id = OLD.id
        UNION SELECT network_id FROM frozen_ports WHERE host_id = OLD.id);
    DELETE FROM node_map WHERE phys_node_id = OLD.id;
    DELETE FROM path_map WHERE from_node_id = OLD.id OR to_node_id = OLD.id;
    DELETE FROM phys_links WHERE a_node_id = OLD.id OR b_node_id = OLD.id;
    DELETE FROM port_map WHERE phys_port_id IN (SELECT id FROM phys_ports WHERE phys_node_id = OLD.id);
    DELETE FROM phys_ports WHERE phys_node_id = OLD.id;
END;
-- +goose StatementEnd

-- phys_ports: as in the mapping tables below, what publishing writes is not logged.
-- +goose StatementBegin
CREATE TRIGGER phys_ports_insert AFTER INSERT ON phys_ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'phys_ports.phys_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.phys_node_id);
    INSERT INTO changes (network_id, table_name, row_id) VALUES (NULL, 'phys_ports', NEW.id);
END;
CREATE TRIGGER phys_ports_update AFTER UPDATE ON phys_ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id: delete it and insert another')
    WHERE NEW.id <> OLD.id;
    SELECT RAISE(ABORT, 'phys_ports.phys_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.phys_node_id);
    INSERT INTO changes (network_id, table_name, row_id) VALUES (NULL, 'phys_ports', NEW.id);
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT p.network_id, 'phys_ports', NEW.id FROM port_map m JOIN ports p ON p.id = m.port_id WHERE m.phys_port_id = NEW.id;
END;
CREATE TRIGGER phys_ports_delete BEFORE DELETE ON phys_ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'the port is in use: delete the link or move the endpoint first')
    WHERE EXISTS (SELECT 1 FROM port_map WHERE phys_port_id = OLD.id)
    OR EXISTS (SELECT 1 FROM phys_links WHERE a_port_id = OLD.id OR b_port_id = OLD.id);
    INSERT INTO changes (network_id, table_name, row_id) VALUES (NULL, 'phys_ports', OLD.id);
END;
-- +goose StatementEnd

-- phys_links
-- +goose StatementBegin
CREATE TRIGGER phys_links_check_insert BEFORE INSERT ON phys_links BEGIN
    SELECT RAISE(ABORT, 'phys_links.a_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.a_node_id);
    SELECT RAISE(ABORT, 'phys_links.a_port_id must be the id of a row of phys_ports on that node')
    WHERE NEW.a_port_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_ports WHERE id = NEW.a_port_id AND phys_node_id = NEW.a_node_id);
    SELECT RAISE(ABORT, 'phys_links.b_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.b_node_id);
    SELECT RAISE(ABORT, 'phys_links.b_port_id must be the id of a row of phys_ports on that node')
    WHERE NEW.b_port_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_ports WHERE id = NEW.b_port_id AND phys_node_id = NEW.b_node_id);
    SELECT RAISE(ABORT, 'a port has one link or one endpoint: choose another port, or free this one first')
    WHERE (SELECT writing_revision FROM meta) IS NULL AND (EXISTS (SELECT 1 FROM port_map WHERE phys_port_id IN (NEW.a_port_id, NEW.b_port_id))
    OR EXISTS (SELECT 1 FROM phys_links WHERE id <> NEW.id AND (a_port_id IN (NEW.a_port_id, NEW.b_port_id) OR b_port_id IN (NEW.a_port_id, NEW.b_port_id))));
END;
CREATE TRIGGER phys_links_check_update BEFORE UPDATE OF a_node_id, b_node_id, a_port_id, b_port_id ON phys_links BEGIN
    SELECT RAISE(ABORT, 'phys_links.a_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.a_node_id);
    SELECT RAISE(ABORT, 'phys_links.a_port_id must be the id of a row of phys_ports on that node')
    WHERE NEW.a_port_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_ports WHERE id = NEW.a_port_id AND phys_node_id = NEW.a_node_id);
    SELECT RAISE(ABORT, 'phys_links.b_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.b_node_id);
    SELECT RAISE(ABORT, 'phys_links.b_port_id must be the id of a row of phys_ports on that node')
    WHERE NEW.b_port_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_ports WHERE id = NEW.b_port_id AND phys_node_id = NEW.b_node_id);
    SELECT RAISE(ABORT, 'a port has one link or one endpoint: choose another port, or free this one first')
    WHERE (SELECT writing_revision FROM meta) IS NULL AND (EXISTS (SELECT 1 FROM port_map WHERE phys_port_id IN (NEW.a_port_id, NEW.b_port_id))
    OR EXISTS (SELECT 1 FROM phys_links WHERE id <> NEW.id AND (a_port_id IN (NEW.a_port_id, NEW.b_port_id) OR b_port_id IN (NEW.a_port_id, NEW.b_port_id))));
END;
CREATE TRIGGER phys_links_insert AFTER INSERT ON phys_links BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'phys_links', NEW.id);
END;
CREATE TRIGGER phys_links_update AFTER UPDATE ON phys_links BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id: delete it and insert another')
    WHERE NEW.id <> OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'phys_links', NEW.id);
END;
CREATE TRIGGER phys_links_delete BEFORE DELETE ON phys_links BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NULL, 'phys_links', OLD.id);
    DELETE FROM path_map WHERE phys_link_id = OLD.id;
END;
-- +goose StatementEnd

-- node_map
-- +goose StatementBegin
CREATE TRIGGER node_map_insert AFTER INSERT ON node_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'node_map.node_id must be the id of a row of nodes')
    WHERE NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id);
    SELECT RAISE(ABORT, 'node_map.phys_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.phys_node_id);
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'node_map', id FROM nodes WHERE id = NEW.node_id;
END;
CREATE TRIGGER node_map_update AFTER UPDATE ON node_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'node_map.node_id must be the id of a row of nodes')
    WHERE NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id);
    SELECT RAISE(ABORT, 'node_map.phys_node_id must be the id of a row of phys_nodes')
    WHERE NOT EXISTS (SELECT 1 FROM phys_nodes WHERE id = NEW.phys_node_id);
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'node_map', id FROM nodes WHERE id IN (OLD.node_id, NEW.node_id);
END;
CREATE TRIGGER node_map_delete BEFORE DELETE ON node_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'node_map', id FROM nodes WHERE id = OLD.node_id;
END;
-- +goose StatementEnd

-- port_map
-- +goose StatementBegin
CREATE TRIGGER port_map_insert AFTER INSERT ON port_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'port_map.port_id must be the id of a row of ports')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id);
    SELECT RAISE(ABORT, 'port_map.phys_port_id must be the id of a row of phys_ports')
    WHERE NOT EXISTS (SELECT 1 FROM phys_ports WHERE id = NEW.phys_port_id);
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'port_map', id FROM ports WHERE id = NEW.port_id;
END;
CREATE TRIGGER port_map_update AFTER UPDATE ON port_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'port_map.port_id must be the id of a row of ports')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id);
    SELECT RAISE(ABORT, 'port_map.phys_port_id must be the id of a row of phys_ports')
    WHERE NOT EXISTS (SELECT 1 FROM phys_ports WHERE id = NEW.phys_port_id);
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'port_map', id FROM ports WHERE id IN (OLD.port_id, NEW.port_id);
END;
CREATE TRIGGER port_map_delete BEFORE DELETE ON port_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'port_map', id FROM ports WHERE id = OLD.port_id;
END;
-- A host's interface has a row only while it is mapped or linked. A switch's edge port keeps its row.
CREATE TRIGGER port_map_unmap AFTER DELETE ON port_map BEGIN
    DELETE FROM phys_ports WHERE id = OLD.phys_port_id AND edge = 0
    AND NOT EXISTS (SELECT 1 FROM phys_links WHERE a_port_id = OLD.phys_port_id OR b_port_id = OLD.phys_port_id);
END;
-- +goose StatementEnd

-- path_map
-- +goose StatementBegin
CREATE TRIGGER path_map_insert AFTER INSERT ON path_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'path_map.link_id must be the id of a row of links')
    WHERE NOT EXISTS (SELECT 1 FROM links WHERE id = NEW.link_id);
    SELECT RAISE(ABORT, 'path_map.phys_link_id must be the id of a row of phys_links')
    WHERE NEW.phys_link_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_links WHERE id = NEW.phys_link_id);
    SELECT RAISE(ABORT, 'path_map.from_node_id and to_node_id must be the ids of two rows of phys_nodes')
    WHERE (SELECT COUNT(*) FROM phys_nodes WHERE id IN (NEW.from_node_id, NEW.to_node_id)) < 2;
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'path_map', id FROM links WHERE id = NEW.link_id;
END;
CREATE TRIGGER path_map_update AFTER UPDATE ON path_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'path_map.link_id must be the id of a row of links')
    WHERE NOT EXISTS (SELECT 1 FROM links WHERE id = NEW.link_id);
    SELECT RAISE(ABORT, 'path_map.phys_link_id must be the id of a row of phys_links')
    WHERE NEW.phys_link_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM phys_links WHERE id = NEW.phys_link_id);
    SELECT RAISE(ABORT, 'path_map.from_node_id and to_node_id must be the ids of two rows of phys_nodes')
    WHERE (SELECT COUNT(*) FROM phys_nodes WHERE id IN (NEW.from_node_id, NEW.to_node_id)) < 2;
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'path_map', id FROM links WHERE id IN (OLD.link_id, NEW.link_id);
END;
CREATE TRIGGER path_map_delete BEFORE DELETE ON path_map WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT network_id, 'path_map', id FROM links WHERE id = OLD.link_id;
END;
-- +goose StatementEnd

-- versions: one that is touched by hand is made again.
-- +goose StatementBegin
CREATE TRIGGER versions_insert AFTER INSERT ON versions WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id) VALUES (NEW.network_id, 'versions', NEW.network_id);
END;
CREATE TRIGGER versions_update AFTER UPDATE ON versions WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id)
    SELECT OLD.network_id, 'versions', OLD.network_id UNION SELECT NEW.network_id, 'versions', NEW.network_id;
END;
CREATE TRIGGER versions_delete AFTER DELETE ON versions WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    INSERT INTO changes (network_id, table_name, row_id) VALUES (OLD.network_id, 'versions', OLD.network_id);
END;
-- +goose StatementEnd

-- What hosts rely on cannot be written by hand.
-- +goose StatementBegin
CREATE TRIGGER labels_insert BEFORE INSERT ON labels WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'labels are kept by the controller: change the ports and switches instead');
END;
CREATE TRIGGER labels_update BEFORE UPDATE ON labels WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'labels are kept by the controller: change the ports and switches instead');
END;
CREATE TRIGGER labels_delete BEFORE DELETE ON labels WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'labels are kept by the controller: change the ports and switches instead');
END;
CREATE TRIGGER holders_insert BEFORE INSERT ON holders WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'holders are kept by the controller: to stop waiting for a host, delete the host');
END;
CREATE TRIGGER holders_update BEFORE UPDATE ON holders WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'holders are kept by the controller: to stop waiting for a host, delete the host');
END;
CREATE TRIGGER holders_delete BEFORE DELETE ON holders WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'holders are kept by the controller: to stop waiting for a host, delete the host');
END;
CREATE TRIGGER frozen_ports_insert BEFORE INSERT ON frozen_ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'frozen_ports is kept by the controller: mend the network instead');
END;
CREATE TRIGGER frozen_ports_update BEFORE UPDATE ON frozen_ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'frozen_ports is kept by the controller: mend the network instead');
END;
CREATE TRIGGER frozen_ports_delete BEFORE DELETE ON frozen_ports WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'frozen_ports is kept by the controller: mend the network instead');
END;
CREATE TRIGGER node_reservations_insert BEFORE INSERT ON node_reservations WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'node_reservations is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER node_reservations_update BEFORE UPDATE ON node_reservations WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'node_reservations is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER node_reservations_delete BEFORE DELETE ON node_reservations WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'node_reservations is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER link_reservations_insert BEFORE INSERT ON link_reservations WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'link_reservations is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER link_reservations_update BEFORE UPDATE ON link_reservations WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'link_reservations is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER link_reservations_delete BEFORE DELETE ON link_reservations WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'link_reservations is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER stranded_insert BEFORE INSERT ON stranded WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'stranded is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER stranded_update BEFORE UPDATE ON stranded WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'stranded is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER stranded_delete BEFORE DELETE ON stranded WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'stranded is kept by the controller: change the networks or the fabric instead');
END;
CREATE TRIGGER changes_delete BEFORE DELETE ON changes WHEN OLD.revision IS NULL BEGIN
    SELECT RAISE(ABORT, 'a pending change cannot be deleted: add WHERE revision IS NOT NULL');
END;
CREATE TRIGGER meta_delete BEFORE DELETE ON meta BEGIN
    SELECT RAISE(ABORT, 'the row of meta is the identity of the database, and cannot be deleted');
END;
-- +goose StatementEnd
