import type { ClusterFile, NodeDescription } from '../file/index.js';
import { parseAddress } from '../file/values.js';
import { bundleFor, deployedDataDirectory, within, type OutputFile } from './bundle.js';
import { template } from './template.js';

/** One word of a unit file; see systemd.syntax(7), and systemd.unit(5) for "%". */
function word(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`;
}

function unit(node: NodeDescription): string {
  const data = word(deployedDataDirectory(node));
  return `[Unit]
Description=MeridianFS node ${node.name} in region ${node.region}
Wants=network-online.target
After=network-online.target
RequiresMountsFor=${data}
StartLimitIntervalSec=0

[Service]
Type=exec
User=meridianfs
ExecStart=/usr/local/bin/meridianfs serve /etc/meridianfs/${node.name}/cluster.yaml ${node.name}
Restart=on-failure
RestartSec=2
RestartPreventExitStatus=2
TimeoutStopSec=30
LimitNOFILE=65536
UMask=0077
NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=read-only
ReadWritePaths=${data}
PrivateDevices=yes
ProtectKernelTunables=yes
ProtectControlGroups=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK

[Install]
WantedBy=multi-user.target
`;
}

export function systemdFiles(cluster: ClusterFile): OutputFile[] {
  const { nodes } = cluster.description;
  const hosts = nodes.map(({ name, address }) => `${name} ${parseAddress(address)!.host}\n`).join('');
  return [
    template('roll-out.sh'),
    template('install.sh'),
    { path: 'hosts.txt', contents: hosts, mode: 0o644 },
    ...nodes.flatMap((node) =>
      within(`nodes/${node.name}`, [
        { path: `meridianfs-${node.name}.service`, contents: unit(node), mode: 0o644 },
        { path: 'data-directory.txt', contents: `${deployedDataDirectory(node)}\n`, mode: 0o644 },
        ...within('config', bundleFor(cluster, 'node', node.name)),
      ]),
    ),
  ];
}
