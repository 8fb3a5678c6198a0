global:
  scrape_interval: 15s
  evaluation_interval: 1m

rule_files: [rules.yml]

scrape_configs:
  # The rules treat each job whose name begins with "streamdeen" as one group of instances.
  - job_name: streamdeen
    static_configs:
      - targets: ["updater:9108"]
