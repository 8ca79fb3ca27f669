from rarejax.core.model import Model


class LimitState(Model):
    pass
