policies:
  - name: ssh-replies
    source: 192.168.4.0/24
    destination: 192.168.1.64/26
    protocol: tcp
    source_ports: [22]
    path: [10.0.0.4, 10.0.0.3, 10.0.0.2, 10.0.0.1]
  - name: ssh
    source: 192.168.1.0/24
    destination: 192.168.4.0/24
    protocol: tcp
    ports: [22, 830]
    path: [10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4]
