listen: :6653
http: 127.0.0.1:8654
topology: http://127.0.0.1:9090
poll: 1s
state: state.json
data_dir: .
tls: ""
token_file: ""
nat: true
max_detour: 2.5
gateways:
    - address: 10.0.0.6
      capacity: 8
    - address: 10.0.0.7
      capacity: 12.5
default_capacity: 10
idle: 4s
remember: 3h0m0s
learn: 1s
max_flows: 5000
inside_flows: false
stats_min: 2s
stats_max: 20s
links:
    - a: 10.0.0.2
      b: 10.0.0.3
      capacity: 6mbit
      cable: false
    - a: 10.0.0.5
      b: 10.0.0.7
      capacity: 100mbit
      cable: true
link_capacity: 20mbit
requests:
    max: 100
    max_per_router: 8
policies:
    file: policies.yaml
    pool: 198.19.64.0/18
    probe: 1s
    push:
        - "true"
        - '{router}'
        - '{command}'
    push_timeout: 5s
    max_routes: 200
    interface: wireless
    routers:
        - address: 10.0.0.2
          max_routes: 50
          device: mesh0
          interface: backbone
