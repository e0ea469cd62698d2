global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: tandem
    static_configs:
      - targets: ["a:9060", "b:9060", "c:9060"]
