# Settings for o2o-controller. All are optional; docs/controller.md lists the rest.
topology: http://127.0.0.1:9090
nat: true
max_detour: 2.5
idle: 45s

# Each client keeps one gateway, and so one public address. false spreads each client's destinations too.
sticky: true

# Listed gateways share the clients by capacity: all as rates, or all as plain weights such as 1 and 2.5.
# With none listed, traffic stays on OLSR's gateway until that is dead or full.
gateways:
  - address: 10.0.0.5
    capacity: 10mbit
  - address: 10.0.0.6
    capacity: 37.5mbit

# What links carry, for moving flows off congestion. Radios that report a bit rate need no entry.
link_capacity: 20mbit
links:
  - {a: 10.0.0.1, b: 10.0.0.2, capacity: 6mbit}
  - {a: 10.0.0.2, b: 10.0.0.5, capacity: 100mbit, cable: true}
