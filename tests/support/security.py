"""A broker that also listens with TLS and SASL, under a throw-away authority, and checks ACLs."""

from datetime import UTC, datetime, timedelta

import trustme
from benchmarks.harness import Broker, free_port
from cryptography.hazmat.primitives import serialization as forms

USER, PASSWORD = "ana", "correct-horse-battery"


class SecuredBroker(Broker):
    def __init__(self, folder):
        self.folder, self._authority = folder, trustme.CA()
        self.ca_file, self.client_file = folder / "ca.pem", folder / "client.pem"
        self._authority.cert_pem.write_to_path(self.ca_file)
        self.client_file.write_bytes(self.client_certificate(valid_for=86400))
        (folder / "server.pem").write_bytes(
            _with_pkcs8_key(self._authority.issue_cert("127.0.0.1"))
        )
        self.listeners = {name: f"127.0.0.1:{free_port()}" for name in ("SSL", "SASL_SSL")}
        module = "org.apache.kafka.common.security"
        scram = f"sasl.jaas.config={module}.scram.ScramLoginModule required;"
        properties = [
            "listeners=" + ",".join(f"{name}://{at}" for name, at in self.listeners.items()),
            "listener.security.protocol.map="
            "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL",
            "ssl.keystore.type=PEM",
            f"ssl.keystore.location={folder / 'server.pem'}",
            "ssl.truststore.type=PEM",
            f"ssl.truststore.location={self.ca_file}",
            "listener.name.ssl.ssl.client.auth=required",
            "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config="
            f"{module}.oauthbearer.OAuthBearerLoginModule required;",
            # Without this, a connection would outlive its token.
            "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms=3600000",
            f"listener.name.sasl_ssl.plain.sasl.jaas.config={module}.plain.PlainLoginModule"
            f' required user_{USER}="{PASSWORD}";',
            f"listener.name.sasl_ssl.scram-sha-256.{scram}",
            f"listener.name.sasl_ssl.scram-sha-512.{scram}",
            "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            f"ssl.principal.mapping.rules=RULE:^.+$/{USER}/",
            f"super.users=User:ANONYMOUS;User:{USER}",
            "group.min.session.timeout.ms=1000",
            "log.cleaner.backoff.ms=500",
            "transaction.max.timeout.ms=600000",  # less than the daemon asks for at first
        ]
        super().__init__(folder, "\n".join(properties) + "\n")

    def client_certificate(self, valid_for):
        expiry = datetime.now(UTC) + timedelta(seconds=valid_for)
        return _with_pkcs8_key(self._authority.issue_cert("client", not_after=expiry))


def _with_pkcs8_key(certificate):
    """The only form of key that Kafka reads from PEM."""
    key = forms.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    pem = key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption())
    return pem + certificate.cert_chain_pems[0].bytes()
