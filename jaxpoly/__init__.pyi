from .models.igbm import IGBM as IGBM
