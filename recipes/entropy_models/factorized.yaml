parameters: null
