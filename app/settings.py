"""Settings, read from REBANDIT_* environment variables when a command starts."""

import re
from pathlib import Path
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.mail_server import read_mail_server
from app.trial.fields import ClockTime, Label

ENV_PREFIX = "REBANDIT_"
DATABASE_URL_VARIABLE = f"{ENV_PREFIX}DATABASE_URL"
EMBEDDED_DIR_VARIABLE = f"_{ENV_PREFIX}EMBEDDED_DIR"  # `serve` sets it for its workers
SHARED_METRICS_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_MIN_KEY_LENGTH = 24
_BASE_URL = r"https?://[\w.-]+(:[0-9]{1,5})?(/[\w.~-]*)*"


class Settings(BaseSettings):
    """The service's settings. Each field is read from the variable REBANDIT_<FIELD>."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, hide_input_in_errors=True
    )

    database_url: SecretStr | None = None
    data_dir: Path = Field(default_factory=lambda: user_data_path("rebandit"))
    admin_key: SecretStr | None = None
    tick_seconds: float = Field(default=5.0, ge=0.05, le=3600)
    backup_dir: Path | None = None
    backup_database_url: SecretStr | None = None
    backup_keep: int = Field(default=14, ge=1)
    backup_time: ClockTime = "05:00"
    smtp_url: SecretStr | None = None
    cors_origins: str = ""
    root_path: str = ""
    trusted_proxies: str = "127.0.0.1,::1"
    rate_limit_scale: float = Field(default=1.0, ge=0.05, le=1e6)
    log_level: Literal["INFO", "WARNING", "ERROR"] = "INFO"
    smtp_from: Label = "rebandit@localhost"
    public_url: str | None = None
    twilio_account_sid: str | None = None
    twilio_auth_token: SecretStr | None = None
    twilio_api_url: str = "https://api.twilio.com"
    send_timeout_seconds: float = Field(default=10.0, ge=0.1, le=30)

    def url_for_backups(self, database_url: str) -> str:
        """Return the URL that backups read from: their own if one is set, else `database_url`."""
        backup_url = self.backup_database_url
        return backup_url.get_secret_value() if backup_url else database_url

    @field_validator("smtp_url")
    @classmethod
    def _check_smtp_url(cls, url: SecretStr | None) -> SecretStr | None:
        """Refuse a mail server's URL that cannot be parsed."""
        if url is not None:
            read_mail_server(url.get_secret_value())
        return url

    @field_validator("public_url", "twilio_api_url")
    @classmethod
    def _check_base_url(cls, url: str | None) -> str | None:
        """Drop trailing slashes, and refuse an address that a path cannot be added to."""
        if url is not None and not re.fullmatch(_BASE_URL, url, re.ASCII):
            raise ValueError("must be an http or https URL, with no password, query or fragment")
        return url and url.rstrip("/")

    @field_validator("twilio_account_sid")
    @classmethod
    def _check_account_sid(cls, sid: str | None) -> str | None:
        """Refuse what is not the SID of an account, such as that of an API key."""
        if sid is not None and not re.fullmatch("AC[0-9a-fA-F]{32}", sid):
            raise ValueError("must be AC and 32 hexadecimal digits")
        return sid

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        """Drop trailing slashes, and refuse a prefix that is malformed or clashes with a route."""
        path = path.rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", path, re.ASCII):
            raise ValueError("must be a path, such as /trials/rebandit")
        if re.match(r"/(v1|console|docs|metrics|healthz|readyz)(/|$)", path):
            raise ValueError("must not begin with one of the service's own paths")
        return path

    @field_validator("admin_key")
    @classmethod
    def _check_admin_key(cls, key: SecretStr | None) -> SecretStr | None:
        """Refuse a key that is too short, or that an HTTP header could not carry unchanged."""
        if key is not None:
            text = key.get_secret_value()
            if len(text) < _MIN_KEY_LENGTH:
                raise ValueError(f"must have {_MIN_KEY_LENGTH} characters or more")
            if not (text.isascii() and text.isprintable()) or text != text.strip():
                raise ValueError("must be printable ASCII with no space at either end")
        return key
