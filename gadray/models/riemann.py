"""pyRiemann's geometry, which its release 0.12 moved to another package."""

try:
    from pyriemann.geometry.mean import mean_riemann
    from pyriemann.geometry.tangentspace import tangent_space
except ImportError:
    from pyriemann.utils.mean import mean_riemann
    from pyriemann.utils.tangentspace import tangent_space

__all__ = ["mean_riemann", "tangent_space"]
