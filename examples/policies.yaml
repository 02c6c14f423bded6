# Policies for o2o-controller; see docs/policies.md. Of two that match a packet, the earlier counts.
policies:
  # SSH from one LAN to another keeps to the backbone,
  - name: ssh
    source: 192.168.1.0/24
    destination: 192.168.2.0/24
    protocol: tcp
    ports: [22]
    path: [10.0.0.1, 10.0.0.3, 10.0.0.4, 10.0.0.2]

  # and so do its replies. A policy is for one direction.
  - name: ssh-replies
    source: 192.168.2.0/24
    destination: 192.168.1.0/24
    protocol: tcp
    source_ports: [22]
    path: [10.0.0.2, 10.0.0.4, 10.0.0.3, 10.0.0.1]

  # All else goes the other way round. So does SSH, while the backbone is down.
  - name: rest
    source: 192.168.1.0/24
    destination: 192.168.2.0/24
    path: [10.0.0.1, 10.0.0.5, 10.0.0.6, 10.0.0.2]
